//! End-to-end tests, through the real programs. Each has a node and directories of its own.
//!
//! They run as whoever starts them. `tests/run` installs what they need, and runs them as root and
//! as an ordinary user. `TXN_TEST_PROGRAM` names another `txn` to test than the one just built.

mod asking;
mod bad_clients;
mod broker;
mod caches;
mod channels;
mod commands;
mod confinement;
mod cost;
mod crashes;
mod damage;
mod denials;
mod diff;
mod everyday;
mod forcing;
mod harness;
mod hostile_world;
mod identity;
mod isolation;
mod log;
mod manual;
mod mount;
mod nesting;
mod node;
mod open_files;
mod open_work;
mod operations;
mod outside_edits;
mod overlay_view;
mod parents;
mod partial;
mod participation;
mod passthrough;
mod peers;
mod power_cuts;
mod processes;
mod programs;
mod random;
mod retrying;
mod review;
mod rivals;
mod scale;
mod shell_scripts;
mod shell_terminal;
mod stalls;
mod system;
mod terminal;
mod tour;
mod transports;
mod undo;
mod versions;
mod volumes;
