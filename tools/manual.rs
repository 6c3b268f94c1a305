//! `txn manual`: man pages, made from the definitions that parse the command line.

use std::fs;
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_mangen::Man;
use libtx::text::show_path;
use libtx::{Error, Result};

use crate::Verb;

/// The sections of txn(1) that no definition holds.
const OVERVIEW: &str = include_str!("overview.roff");
const SHELL_PAGE: &str = include_str!("txsh.1");

pub fn run(directory: &Path) -> Result<u8> {
    let doing = format!("cannot create {}", show_path(directory));
    fs::create_dir_all(directory).map_err(Error::io(doing))?;
    let mut txn = Verb::command().disable_help_subcommand(true);
    txn.build();
    for verb in txn.get_subcommands().filter(|verb| !verb.is_hide_set()) {
        for page in [verb].into_iter().chain(verb.get_subcommands()) {
            write_page(directory, page.clone(), ".SH \"SEE ALSO\"\n.BR txn (1)\n")?;
        }
    }
    write_page(directory, txn, OVERVIEW)?;
    store(&directory.join("txsh.1"), SHELL_PAGE.as_bytes())?;
    Ok(0)
}

fn write_page(directory: &Path, command: Command, ending: &str) -> Result<()> {
    let page = Man::new(command).source(concat!("txn ", env!("CARGO_PKG_VERSION")));
    let mut text = Vec::new();
    page.render(&mut text).expect("memory takes any write");
    text.extend(ending.as_bytes());
    store(&directory.join(page.get_filename()), &text)
}

fn store(path: &Path, text: &[u8]) -> Result<()> {
    fs::write(path, text).map_err(Error::io(format!("cannot write {}", show_path(path))))
}
