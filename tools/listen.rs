//! `txn listen`: lets peers call this node.

use std::path::PathBuf;

use libtx::services::cm::{self, Listening};
use libtx::text::show_path;
use libtx::{Error, Result};

use crate::support::{self, output::say};

#[derive(clap::Args)]
pub struct Options {
    /// HOST:PORT, such as 0.0.0.0:7420. Port 0 takes a free one, and keeps it
    #[arg(value_name = "ADDRESS", required_unless_present = "off")]
    address: Option<String>,
    /// Let every peer read and change DIR and all that is in it; may be repeated
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    export: Vec<PathBuf>,
    /// Let every peer run commands here, which gives it this account
    #[arg(long)]
    allow_exec: bool,
    /// Stop listening
    #[arg(long, conflicts_with_all = ["address", "export", "allow_exec"])]
    off: bool,
}

pub fn run(Options { address, export, allow_exec, .. }: Options) -> Result<u8> {
    let resolve = |directory: &PathBuf| {
        let doing = format!("cannot export {}", show_path(directory));
        directory.join("").canonicalize().map(Into::into).map_err(Error::io(doing))
    };
    let exports = export.iter().map(resolve).collect::<Result<_>>()?;
    let wanted =
        address.clone().map(|address| Listening { address, allows_exec: allow_exec, exports });
    let bound = cm::listen(&support::connect()?, wanted)?;
    if let Some(bound) = bound.filter(|bound| Some(bound) != address.as_ref()) {
        say(&format!("listening on {bound}"));
    }
    Ok(0)
}
