"""Extended programs, solved and checked in conic form."""
