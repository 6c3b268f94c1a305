//! `txn recover`: starts the node, and waits until it has finished what a crash interrupted.

use std::fs::{File, read_dir, rename};
use std::io::{self, ErrorKind};
use std::path::Path;

use libtx::services::{cm, fs, lm, postgres, tm};
use libtx::text::show_path;
use libtx::{Error, Failure, Node, Result, Tid, durable};

use crate::start;
use crate::support::{self, debts, exit, output};

#[derive(clap::Args)]
pub struct Options {
    /// Set a damaged log aside, with the commits that were under way, and start an empty one
    #[arg(long)]
    pub abandon_log: bool,
}

pub fn run(options: Options) -> Result<u8> {
    // This runs at each login, also for those who have never used txn.
    let node = support::node()?;
    if node.home().try_exists().is_ok_and(|exists| !exists) {
        output::say(&format!("nothing to recover: {} does not exist", show_path(node.home())));
        return Ok(0);
    }
    if options.abandon_log {
        abandon_log(&node)?;
    }
    let connection = node.connect()?;
    start::wait_for_servers(&connection)?;
    fs::settled(&connection)?;
    let left = tm::settle(&connection)?;
    let mut code = left.iter().map(|(tid, failure)| exit::unfinished(*tid, failure)).max();
    let mut doubts = tm::list(&connection)?;
    doubts.retain(|open| open.state == tm::State::InDoubt);
    for (tid, superior) in doubts.iter().filter_map(|it| Some((it.tid, it.superior.as_ref()?))) {
        let deciders = superior.deciders();
        output::say(&format!(
            "transaction {tid} is in doubt, and ends as soon as {deciders} can be reached"
        ));
        code = Some(exit::UNFINISHED);
    }
    if doubts.iter().flat_map(|open| &open.superior).any(|superior| superior.ballot.is_some())
        && let Err(trouble) = cm::check_etcd(&connection)
    {
        output::say(&trouble.to_string());
    }
    for guess in support::guesses(&connection)?.iter().filter(|guess| guess.is_wrong) {
        output::say(&guess.misjudgement());
        code = Some(exit::UNFINISHED);
    }
    if support::is_running(&connection, postgres::NAME)? {
        for failure in postgres::settle(&connection)? {
            output::say(&failure.message);
            code = Some(exit::UNFINISHED);
        }
    }
    Ok(code.unwrap_or(0).max(debts::retry(&node, None)?))
}

fn abandon_log(node: &Node) -> Result<()> {
    match lm::counters(&node.connect()?) {
        Err(damage) if damage.to_string().contains(txn_lm::REMEDY) => node.stop()?,
        Err(other) => return Err(other),
        Ok(_) => return Err(Failure::mistake("the log is intact: run `txn recover` alone").into()),
    }
    let restarted = || Failure::conflict("another command has started the node: try again");
    let _lock = node.try_lock()?.ok_or_else(restarted)?;
    let mut places = (1..).map(|number| node.home().join(format!("abandoned-{number}")));
    let aside = places.find(|place| !place.exists()).expect("there is always another number");
    let shown = show_path(&aside);
    let tids = set_aside(node.home(), &aside).map_err(Error::io(format!("cannot fill {shown}")))?;
    output::say(&format!("the damaged log is now in {shown}"));
    for tid in tids {
        output::say(&format!(
            "transaction {tid} was under way, and may be half applied: what it wrote, overwrote \
             and removed is in {shown}/work/{}, and in any .txn-work-* of its volumes",
            tid.to_token()
        ));
    }
    Ok(())
}

/// Returns the transactions that had files. Those go first: the log stays damaged until its last
/// file has gone, so no start after a crash here can take them for leftovers.
fn set_aside(home: &Path, aside: &Path) -> io::Result<Vec<Tid>> {
    durable::make_directory(aside)?;
    for from in [txn_fs::WORK].into_iter().chain(txn_lm::FILES).map(|name| home.join(name)) {
        let (parent, name) = from.parent().zip(from.file_name()).expect("it is below `home`");
        match rename(&from, aside.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            renamed => renamed?,
        }
        [aside, parent].into_iter().try_for_each(|names| File::open(names)?.sync_all())?;
    }
    let entries = match read_dir(aside.join("work")) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        entries => entries?.collect::<io::Result<_>>()?,
    };
    let tid = |entry: &std::fs::DirEntry| Tid::from_token(entry.file_name().to_str()?);
    let mut tids: Vec<Tid> = entries.iter().filter_map(tid).collect();
    tids.sort_unstable();
    Ok(tids)
}
