"""What the runs and the tests in tests/tools share: starting Muster, SIPp, Kamailio and etcd, and measuring them."""
