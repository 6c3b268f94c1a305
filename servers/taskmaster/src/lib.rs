//! The task master: puts processes into a transaction, and ends them when it ends.
//!
//! [`run`] is the server. The modules are the client's side, which runs in the process that is to
//! enter the transaction, since only that process can change its own namespaces.

pub mod activity;
pub mod confinement;
pub mod denial;
pub mod members;
pub mod mounter;
mod node_id;
mod overlay;
pub mod owner;
mod procfs;
mod scaffold;
mod server;
pub mod view;
pub mod volumes;

pub use server::run;
