//! The broker: connections, services, participation and routing.
