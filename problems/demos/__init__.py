"""One module for each bundled model, named like it, whose `demo()` returns a `proxlang.problems.demo.Demo`."""
