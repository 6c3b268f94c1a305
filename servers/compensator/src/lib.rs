//! Runs the compensations of early children whose parents have aborted. It is a guardian, so the debts
//! outlive any crash, and each is discharged in the transaction that runs its command.

mod attempt;
mod books;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use libtx::services::compensator::{self, Compensator, CompensatorServer, Debt, NAME, Standing};
use libtx::services::tm::{self, State};
use libtx::{
    Compensation, Connection, Error, Failure, Guardian, Map, Node, Result, Tid, durable, text,
};
use parking_lot::{Condvar, Mutex};

use crate::attempt::End;
use crate::books::{Books, Entry, Line, Owed};

/// How often the books are looked at while they are not empty. After a crash, no hook tells of an outcome.
const TICK: Duration = Duration::from_millis(100);
const MAX_TROUBLES: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(500);
const MAX_DELAY: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Server(Arc<Office>);

struct Office {
    node: Node,
    connection: Connection,
    guardian: Guardian,
    books: Map<Line, Entry>,
    desk: Mutex<Desk>,
    stirred: Condvar,
}

/// What is not worth keeping across a crash.
#[derive(Default)]
struct Desk {
    is_stirred: bool,
    last_debt: Option<SystemTime>,
    /// The families, by their top-level transactions, in which one is running.
    busy: HashSet<Tid>,
    /// Why each met a conflict.
    delays: HashMap<Tid, String>,
    /// How often each has not got through, and when it is tried next.
    tries: HashMap<Tid, (u32, Instant)>,
}

/// Recovers, and serves until the node stops.
pub fn run(connection: &Connection, home: &std::path::Path) -> Result<()> {
    durable::make_directory(&compensator::mark(home))
        .map_err(Error::io("cannot write to TXN_HOME"))?;
    let node = Node::at(home)?.never_started();
    let guardian = Guardian::options(NAME).on(&node).open()?;
    guardian.check_format()?;
    let (books, connection, (desk, stirred)) =
        (guardian.map("books"), connection.clone(), Default::default());
    let server = Server(Arc::new(Office {
        node,
        connection,
        guardian: guardian.clone(),
        books,
        desk,
        stirred,
    }));
    server.0.desk.lock().last_debt = server.books()?.debts().first().map(|(_, owed)| owed.since);
    server.spawn(Server::keep_books)?;
    guardian.serve(CompensatorServer(server))
}

impl Server {
    fn spawn(&self, work: impl FnOnce(&Self) + Send + 'static) -> Result<()> {
        let server = self.clone();
        thread::Builder::new()
            .spawn(move || work(&server))
            .map(drop)
            .map_err(Error::io("cannot start a thread"))
    }

    fn books(&self) -> Result<Books> {
        self.0.books.peek_all().map(Books)
    }

    fn stir(&self) {
        self.0.desk.lock().is_stirred = true;
        self.0.stirred.notify_all();
    }

    fn stir_at_outcome(&self) -> Result<()> {
        let server = self.clone();
        self.0.guardian.on_outcome(move |_| server.stir())
    }

    fn keep_books(&self) {
        loop {
            let is_empty = match self.go_on() {
                Err(Error::Disconnected) => return,
                result => result.inspect_err(|error| text::report(NAME, error)).unwrap_or(false),
            };
            let (mut desk, pause) =
                (self.0.desk.lock(), if is_empty { Duration::MAX } else { TICK });
            self.0.stirred.wait_while_for(&mut desk, |desk| !desk.is_stirred, pause);
            desk.is_stirred = false;
            drop(desk);
            // A hook runs just before its transaction's locks are freed.
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Says whether nothing more can happen by itself.
    fn go_on(&self) -> Result<bool> {
        let books = self.books()?;
        let lapsed = books.lapsed();
        if !lapsed.is_empty() {
            let mut lines =
                lapsed.into_iter().flat_map(|child| [Line::Debt(child), Line::Waiver(child)]);
            let scope = self.0.guardian.scope("drop compensations").retries(0);
            scope.run(|_| lines.try_for_each(|line| self.0.books.remove(&line).map(drop)))?;
        }
        let is_live = |(debt, _): &(Debt, _)| debt.standing == Standing::Due;
        let has_work = books.due(&HashMap::new()).iter().any(is_live);
        self.0.guardian.hold_node(has_work)?;
        if has_work {
            let aborting = self.transactions(|state| *state == State::Aborting)?;
            // With the desk in hand, so that none ends between this look and its being found idle.
            let mut desk = self.0.desk.lock();
            for (child, owed) in self.books()?.next(&aborting) {
                let is_early = desk.tries.get(&child).is_some_and(|(_, due)| Instant::now() < *due);
                if !is_early && !desk.busy.contains(&owed.lineage[0]) {
                    let own = owed.clone();
                    self.spawn(move |server| server.compensate(child, &own))?;
                    desk.busy.insert(owed.lineage[0]);
                }
            }
        }
        Ok(!has_work && books.0.values().all(|peek| !peek.is_changing))
    }

    fn transactions(&self, are_wanted: impl Fn(&State) -> bool) -> Result<HashSet<Tid>> {
        let all = libtx::despite_crashes(|| tm::list(&self.0.connection))?;
        Ok(all.into_iter().filter(|it| are_wanted(&it.state)).map(|it| it.tid).collect())
    }

    fn compensate(&self, child: Tid, owed: &Owed) {
        let tries = self.0.desk.lock().tries.get(&child).map_or(0, |(tries, _)| *tries) + 1;
        let (is_over, delay) = match attempt::run(self.0.node.home(), child, &owed.compensation) {
            End::Committed => (true, None),
            End::Conflict(reason) => (false, Some(reason)),
            End::Trouble(_) if tries < MAX_TROUBLES => (false, None),
            End::Trouble(reason) | End::Failed(reason) => {
                text::report(
                    NAME,
                    format_args!("the compensation for {child} has failed: {reason}"),
                );
                match self
                    .0
                    .guardian
                    .scope("note a failed compensation")
                    .run(|_| self.note(child, Some(&reason)))
                {
                    Ok(()) => (true, None),
                    Err(_) => (false, Some(reason)),
                }
            }
        };
        let mut desk = self.0.desk.lock();
        desk.busy.remove(&owed.lineage[0]);
        desk.delays.remove(&child);
        desk.delays.extend(delay.map(|reason| (child, reason)));
        let pause = FIRST_DELAY.saturating_mul(2_u32.saturating_pow(tries - 1)).min(MAX_DELAY);
        desk.tries.insert(child, (tries, Instant::now() + pause));
        desk.tries.retain(|other, _| !is_over || *other != child);
        drop(desk);
        self.stir();
    }

    fn note(&self, child: Tid, failure: Option<&str>) -> Result<()> {
        self.0.books.update(&Line::Debt(child), |entry| {
            if let Some(Entry::Debt(owed)) = entry {
                owed.failure = failure.map(Into::into);
            }
            Ok(())
        })
    }
}

impl Compensator for Server {
    fn owe(&self, child: Tid, lineage: Vec<Tid>, compensation: Compensation) -> Result<()> {
        if lineage.is_empty() {
            return Err(Failure::mistake("an early child needs a parent").into());
        }
        let mut desk = self.0.desk.lock();
        let after_last = desk.last_debt.map(|last| last + Duration::from_nanos(1));
        let since = *desk
            .last_debt
            .insert(SystemTime::now().max(after_last.unwrap_or(SystemTime::UNIX_EPOCH)));
        drop(desk);
        let owed = Owed { since, lineage, compensation, failure: None };
        self.0.books.insert(&Line::Debt(child), &Entry::Debt(owed))?;
        self.stir_at_outcome()
    }

    fn waive(&self, child: Tid) -> Result<()> {
        self.0.books.insert(&Line::Waiver(child), &Entry::Waiver)?;
        self.stir_at_outcome()
    }

    fn discharge(&self, child: Tid) -> Result<()> {
        let gone = || Failure::mistake(format!("no compensation is owed for transaction {child}"));
        self.0.books.remove(&Line::Debt(child))?.ok_or_else(gone)?;
        self.stir_at_outcome()
    }

    fn retry(&self, child: Option<Tid>) -> Result<()> {
        for debt in
            self.list()?.into_iter().filter(|debt| child.is_none_or(|child| child == debt.child))
        {
            if matches!(debt.standing, Standing::Failed(_)) {
                self.note(debt.child, None)?;
            }
            let mut desk = self.0.desk.lock();
            desk.delays.remove(&debt.child);
            desk.tries.remove(&debt.child);
        }
        self.stir_at_outcome()
    }

    fn list(&self) -> Result<Vec<Debt>> {
        let delays = self.0.desk.lock().delays.clone();
        Ok(self.books()?.due(&delays).into_iter().map(|(debt, _)| debt).collect())
    }

    fn settle(&self, under: Option<Tid>) -> Result<Vec<Debt>> {
        let is_meant = |owed: &Owed| under.is_none_or(|tid| owed.lineage.contains(&tid));
        loop {
            let books = self.books()?;
            if !books.debts().iter().any(|(_, owed)| is_meant(owed)) {
                return Ok(Vec::new());
            }
            let (open, aborting) =
                (self.transactions(|_| true)?, self.transactions(|it| *it == State::Aborting)?);
            // Its family died in a crash, and this server has yet to be told.
            let is_undecided = |(child, owed): &(Tid, &Owed)| {
                is_meant(owed)
                    && books.is_changing(Line::Waiver(*child))
                    && !owed.is_under_any(&open)
            };
            let delays = self.0.desk.lock().delays.clone();
            let mut due = books.due(&delays);
            // The abort of the rest of the family may be waiting for the caller.
            due.retain(|(_, owed)| {
                is_meant(owed) && (under.is_none() || !owed.is_under_any(&aborting))
            });
            let goes_on = due.iter().any(|(debt, _)| debt.standing == Standing::Due);
            if !goes_on && !books.debts().iter().any(is_undecided) {
                return Ok(due.into_iter().map(|(debt, _)| debt).collect());
            }
            self.0.stirred.wait_for(&mut self.0.desk.lock(), TICK / 4);
        }
    }
}
