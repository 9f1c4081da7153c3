__version__ = "0.3.0"
#: Releases 1 and 2 both called themselves 0.1.0. What is in a format of release 2 is given this version instead.
VERSION_OF_RELEASE_2 = "0.2.0"
