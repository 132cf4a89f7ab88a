"""Built-in simulators and example projects. They use only the public interface of `deki_dist`."""
