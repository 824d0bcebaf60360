"""The paper's process, on any lattice and any configuration, as a machine that a driver can run."""
