//! The task master's interface.

pub const NAME: &str = "taskmaster";
