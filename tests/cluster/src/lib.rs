//! One transaction on many nodes, each of which runs the real state machines of the transaction manager
//! and of the communication manager, and the real rules for what etcd decides.
//! The `model` tries every order of events on a few nodes, and the
//! `simulation` times one order on up to a thousand.

#![cfg(test)]

mod etcd;
mod model;
mod node;
mod simulation;
mod world;
