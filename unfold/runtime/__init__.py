"""Support that knows no physics: compiling, threads, caches, safe files and progress bars."""
