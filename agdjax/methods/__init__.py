"""One file per method. Import the factories from `agdjax`; these modules are internal."""
