//! One client's connection. Its statements go to the shared session, and its own transactions are savepoints
//! there.

use std::collections::{BTreeMap, HashMap};
use std::io;

use libtx::{Failure, Tid};

use crate::backend::{OWN, Result, Trouble};
use crate::database::Database;
use crate::session::{Session, Setting};
use crate::sql::{self, Control, Kind, Modes};
use crate::wire::{Fields, Report, Wire};

/// It takes the place of a [`Control`] in a prepared statement. Like `COMMIT`, it is accepted in a transaction
/// that has failed. If it is ever run, it fails.
const STAND_IN: &str = r#"ROLLBACK TO "txn none""#;
/// So few answers fit any socket's buffer.
const MAX_QUEUED: usize = 32;

pub struct Conversation<'a> {
    database: &'a Database,
    client: Wire,
    id: u32,
    lineage: Vec<Tid>,
    /// From the first message of a unit to its end.
    session: Option<Session>,
    in_block: bool,
    /// After an error, messages are dropped until the client's `Sync`.
    is_skipping: bool,
    /// How many messages have gone to the backend whose answers have not been fetched.
    queued: usize,
    statements: HashMap<Vec<u8>, Kind>,
    portals: HashMap<Vec<u8>, Kind>,
    locals: Vec<Setting>,
    /// Those that it connected with, which are its defaults.
    startup: Vec<Setting>,
    /// The parameters as the client knows them.
    told: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// How a statement has come.
#[derive(Clone, Copy)]
enum Source<'a> {
    /// In a query, after so many characters of that.
    Query(&'a [u8], usize),
    /// As this `Execute` message.
    Portal(&'a [u8]),
}

impl<'a> Conversation<'a> {
    pub fn new(database: &'a Database, client: Wire, id: u32, lineage: Vec<Tid>) -> Self {
        let (session, in_block, is_skipping, queued, statements, portals, locals, startup, told) =
            Default::default();
        Self {
            database,
            client,
            id,
            lineage,
            session,
            in_block,
            is_skipping,
            queued,
            statements,
            portals,
            locals,
            startup,
            told,
        }
    }

    /// Goes on until the client leaves. If the database is lost, `doom` hears of it before the client does.
    pub fn hold(mut self, settings: Vec<Setting>, doom: impl FnOnce(Failure)) -> io::Result<()> {
        let mut ended = self.start(settings).and_then(|()| self.converse());
        if let Some(mut session) = self.session.take() {
            if !matches!(ended, Err(Trouble::Lost(_))) {
                // What has been queued is never run, but it is answered.
                session.backend.sync().ok();
                ended = session.end_unit(false, &[]).and(ended);
            }
            let lost = if let Err(Trouble::Lost(error)) = &ended {
                Some(io::Error::other(error.to_string()))
            } else {
                None
            };
            self.database.give_back(lost.map_or(Ok(session), |error| Err(error.into()))).map(doom);
        }
        let (code, why) = match ended {
            Ok(()) => return Ok(()),
            Err(Trouble::Refused(report)) => ("08004", report.text()),
            Err(Trouble::Lost(error)) => ("08006", format!("txn has lost the database: {error}")),
        };
        self.client.put(b'E', &[&Report::new("FATAL", code, &why).encode()]);
        self.client.flush()
    }

    fn start(&mut self, settings: Vec<Setting>) -> Result<()> {
        let client =
            self.session.insert(self.database.take(self.id, &self.lineage)?).client(self.id);
        client.custom.extend(
            settings.iter().map(|(name, _)| name.clone()).filter(|name| name.contains(&b'.')),
        );
        client.settings = settings.clone();
        self.startup = settings;
        self.settle_in()?;
        self.ready()
    }

    fn converse(&mut self) -> Result<()> {
        loop {
            self.session.as_ref().inspect(|_| self.database.note_work(false));
            // To the session, a client that has gone or sends garbage has just left.
            let Ok((tag, body)) = self.client.receive() else { return Ok(()) };
            self.session.as_ref().inspect(|_| self.database.note_work(true));
            let taken = match tag {
                b'X' => return Ok(()),
                b'S' | b'H' => self.fetch(None, false),
                b'd' | b'c' | b'f' => continue,
                _ if self.is_skipping => continue,
                b'Q' => self.query(body.strip_suffix(&[0]).unwrap_or(&body)),
                b'P' | b'B' | b'D' | b'C' | b'E' | b'F' => self.take_extended(tag, &body),
                _ => return Err(malformed()),
            };
            if let Err(Trouble::Refused(report)) = taken {
                self.refuse(&report)?;
            } else {
                taken?;
            }
            match tag {
                b'S' | b'Q' | b'F' => self.ready()?,
                b'H' => self.flush(),
                _ => {}
            }
        }
    }

    /// A client that has gone shows at the next read.
    fn flush(&mut self) {
        self.client.flush().ok();
    }

    fn enter(&mut self) -> Result<&mut Session> {
        if self.session.is_none() {
            self.session = Some(self.database.take(self.id, &self.lineage)?);
            self.settle_in()?;
        }
        Ok(self.session.as_mut().expect("it has just been taken"))
    }

    fn settle_in(&mut self) -> Result<()> {
        let session = self.session.as_mut().expect("it has just been taken");
        session.switch_to(self.id, |other| self.database.is_open(other))
    }

    /// The same for one that may change something, which the abort of a child must then undo.
    fn enter_to_work(&mut self) -> Result<&mut Session> {
        let child = self.lineage[1..].last().copied();
        let session = self.enter()?;
        child
            .filter(|child| session.levels.last() != Some(child))
            .map(|it| session.begin_level(it))
            .transpose()?;
        Ok(session)
    }

    /// Tells the client of an error that the backend has not, and has the unit fail as it would have.
    fn refuse(&mut self, report: &Report) -> Result<()> {
        self.client.put(b'E', &[&report.encode()]);
        self.is_skipping = true;
        match self.session.as_mut().map(|session| session.backend.run(&[STAND_IN])) {
            Some(Err(lost @ Trouble::Lost(_))) => Err(lost),
            _ => Ok(()),
        }
    }

    fn ready(&mut self) -> Result<()> {
        self.is_skipping = false;
        if !self.in_block && self.session.is_some() {
            match self.end_unit(true) {
                Err(Trouble::Refused(report)) => self.client.put(b'E', &[&report.encode()]),
                result => drop(result?),
            }
        }
        let mut status = b"I";
        if let Some(Session { backend, .. }) = &self.session {
            for (name, value) in &backend.parameters {
                if self.told.insert(name.clone(), value.clone()).as_ref() != Some(value) {
                    self.client.put(b'S', &[name, &[0], value, &[0]]);
                }
            }
            if self.in_block {
                status = if backend.has_failed { b"E" } else { b"T" };
            }
        }
        self.session
            .take_if(|_| !self.in_block)
            .map(|session| self.database.give_back(Ok(session)));
        self.client.put(b'Z', &[status]);
        self.flush();
        Ok(())
    }

    /// Says whether it has committed.
    fn end_unit(&mut self, commits: bool) -> Result<bool> {
        let locals = std::mem::take(&mut self.locals);
        self.in_block = false;
        self.portals.clear();
        let session = self.enter()?;
        let commits = commits && !session.backend.has_failed;
        session.end_unit(commits, &locals).map(|()| commits)
    }

    fn split(&self, text: &[u8]) -> Vec<(std::ops::Range<usize>, Kind)> {
        sql::statements(
            text,
            self.told.get(&b"standard_conforming_strings"[..]).is_none_or(|it| it == b"on"),
        )
    }

    fn query(&mut self, text: &[u8]) -> Result<()> {
        self.fetch(None, false)?;
        let (statements, mut counted, mut characters) = (self.split(text), 0, 0);
        if statements.is_empty() {
            self.client.put(b'I', &[]);
        }
        for (range, kind) in statements {
            characters +=
                text[counted..range.start].iter().filter(|&&byte| byte & 0xc0 != 0x80).count();
            counted = range.start;
            if !self.is_skipping {
                self.execute(&kind, Source::Query(&text[range], characters))?;
            }
        }
        Ok(())
    }

    fn take_extended(&mut self, tag: u8, body: &[u8]) -> Result<()> {
        let (mut fields, mut body, id) = (Fields(body), body.to_vec(), self.id);
        let mut text = || fields.text().map_err(|_| malformed());
        match tag {
            b'P' => {
                let (name, statement) = (text()?, text()?);
                let kind = self
                    .split(statement)
                    .into_iter()
                    .next()
                    .map(|(_, kind)| kind)
                    .unwrap_or_default();
                if matches!(kind, Kind::Control(_)) {
                    body = [name, &[0], STAND_IN.as_bytes(), &[0], fields.0].concat();
                }
                self.statements.insert(name.into(), kind);
                if name.is_empty() {
                    self.enter()?.client(id).unnamed = Some(body.clone());
                }
            }
            b'B' => {
                let (portal, statement) = (text()?, text()?);
                self.portals.insert(
                    portal.into(),
                    self.statements.get(statement).cloned().unwrap_or_default(),
                );
            }
            b'C' => drop(text()?.strip_prefix(b"S").map(|name| self.statements.remove(name))),
            b'E' => {
                let kind = self.portals.get(text()?).cloned().unwrap_or_default();
                return self.execute(&kind, Source::Portal(&body));
            }
            b'F' => {
                self.fetch(None, false)?;
                self.enter_to_work()?.backend.wire.put(tag, &[&body]);
                return self.pass_answers(None, false);
            }
            _ => {}
        }
        self.enter_to_work()?.backend.wire.put(tag, &[&body]);
        self.queued += 1;
        if self.queued < MAX_QUEUED { Ok(()) } else { self.fetch(None, false) }
    }

    fn execute(&mut self, kind: &Kind, source: Source) -> Result<()> {
        if !matches!(kind, Kind::Plain | Kind::Copy) {
            self.fetch(None, false)?;
        }
        let before = match kind {
            _ if self.is_skipping => return Ok(()),
            Kind::Control(control) => return self.control(control),
            Kind::Savepoint if !self.in_block => {
                return Err(refusal("25P01", "savepoints can only be used in transaction blocks"));
            }
            Kind::Set { name, is_local: true, .. } => {
                let backend = &mut self.enter_to_work()?.backend;
                backend.queue("SELECT pg_catalog.current_setting($1, true)", &[Some(name)]);
                backend.sync()?.concat().pop().flatten()
            }
            _ => None,
        };
        let backend = &mut self.enter_to_work()?.backend;
        let offset = match source {
            Source::Portal(message) => {
                backend.wire.put(b'E', &[message]);
                None
            }
            Source::Query(statement, offset) => {
                backend.bind(statement, &[]);
                backend.wire.put(b'D', &[b"P", OWN]);
                backend.wire.put(b'E', &[OWN, &[0; 4]]);
                (*kind != Kind::Copy).then(|| backend.close_own());
                Some(offset)
            }
        };
        self.queued += 1;
        self.fetch(offset, *kind == Kind::Copy)?;
        if let (Kind::Set { name, is_local, resets }, false) = (kind, self.is_skipping) {
            resets.then(|| self.restore_startup(name)).transpose()?;
            let id = self.id;
            self.enter()?.client(id).custom.extend(name.contains(&b'.').then(|| name.clone()));
            match is_local {
                true => self.locals.push((name.clone(), before)),
                false => self.locals.retain(|(other, _)| other != name),
            }
        }
        Ok(())
    }

    /// After the reset of `name`, or of `all`.
    fn restore_startup(&mut self, name: &[u8]) -> Result<()> {
        let mut settings = self.startup.clone();
        settings.retain(|(own, _)| name == b"all" || own.eq_ignore_ascii_case(name));
        let session = self.enter()?;
        settings.iter().for_each(|setting| session.queue_setting(setting));
        session.backend.sync().map(drop)
    }

    fn control(&mut self, control: &Control) -> Result<()> {
        let has_failed = self.enter_to_work()?.backend.has_failed;
        let tag = match *control {
            Control::End { commits, chains } => {
                if !self.in_block {
                    self.warn("25P01", "there is no transaction in progress");
                }
                let goes_on = chains && self.in_block;
                let has_committed = self.end_unit(commits)?;
                self.in_block = goes_on;
                if has_committed { "COMMIT" } else { "ROLLBACK" }
            }
            Control::Malformed => {
                return Err(refusal(
                    "42601",
                    "syntax error in a statement that begins or ends a transaction",
                ));
            }
            _ if has_failed => {
                return Err(refusal(
                    "25P02",
                    "current transaction is aborted, commands ignored until end of transaction block",
                ));
            }
            Control::TwoPhase => {
                return Err(refusal(
                    "0A000",
                    "txn prepares the transaction that this is part of, so it can have no other",
                ));
            }
            Control::Begin(modes) => {
                self.set_modes(modes)?;
                if std::mem::replace(&mut self.in_block, true) {
                    self.warn("25001", "there is already a transaction in progress");
                }
                "BEGIN"
            }
            Control::SetTransaction(modes) => self.set_modes(modes).map(|()| "SET")?,
            Control::DiscardAll => {
                self.enter()?.queue_reset(true);
                self.restore_startup(b"all").map(|()| "DISCARD ALL")?
            }
        };
        self.client.put(b'C', &[tag.as_bytes(), &[0]]);
        Ok(())
    }

    fn set_modes(&mut self, modes: Modes) -> Result<()> {
        if modes.isolation > Some(self.database.isolation) {
            let message = "under txn the whole run has one isolation level: to raise it, add \
                           ?options=-cdefault_transaction_isolation%3Dserializable to the URL";
            return Err(refusal("0A000", message));
        }
        // It lasts until the unit's savepoint is released.
        modes
            .is_read_only
            .then(|| self.enter()?.backend.run(&["SET TRANSACTION READ ONLY"]))
            .transpose()
            .map(drop)
    }

    fn warn(&mut self, code: &str, message: &str) {
        self.client.put(b'N', &[&Report::new("WARNING", code, message).encode()]);
    }

    /// Passes on the answers to what is queued. In the one real transaction, a `Sync` commits nothing.
    fn fetch(&mut self, offset: Option<usize>, copies: bool) -> Result<()> {
        if std::mem::take(&mut self.queued) == 0 {
            return Ok(());
        }
        // A `Sync` that came during a copy might or might not be answered.
        self.enter()?.backend.wire.put(if copies { b'H' } else { b'S' }, &[]);
        self.pass_answers(offset, copies)
    }

    /// `offset` is that of a statement in its query.
    fn pass_answers(&mut self, offset: Option<usize>, mut owes_sync: bool) -> Result<()> {
        let backend = &mut self.session.as_mut().expect("something was sent to it").backend;
        backend.wire.flush()?;
        loop {
            let (tag, mut body) = backend.receive()?;
            match tag {
                b'Z' if body == b"I" => {
                    return Err(io::Error::other("its transaction was ended").into());
                }
                b'Z' => return Ok(()),
                b'S' => continue,
                b'1' | b'2' | b'3' | b'n' if offset.is_some() => continue,
                b'E' => {
                    (body, self.is_skipping) =
                        (explain(Report::decode(&body), offset).encode(), true)
                }
                _ => {}
            }
            self.client.put(tag, &[&body]);
            if tag == b'G' {
                copy_in(self.database, &mut self.client, &mut backend.wire)?;
            } else if b"CEI".contains(&tag) && std::mem::take(&mut owes_sync) {
                backend.wire.put(b'S', &[]);
                backend.wire.flush()?;
            }
            // A client that has gone shows at the next read.
            let flush = if tag == b'N' { Wire::flush } else { Wire::flush_if_full };
            self.database.awaiting_client(|| flush(&mut self.client)).ok();
        }
    }
}

/// The error is the backend's.
fn copy_in(database: &Database, client: &mut Wire, backend: &mut Wire) -> io::Result<()> {
    let mut next = database.awaiting_client(|| client.flush().and_then(|()| client.receive()));
    while let Ok((tag @ (b'd' | b'H' | b'S'), body)) = &next {
        (*tag == b'd').then(|| backend.put(b'd', &[body]));
        backend.flush_if_full()?;
        next = database.awaiting_client(|| client.receive());
    }
    match next {
        Ok((tag @ (b'c' | b'f'), body)) => backend.put(tag, &[&body]),
        _ => backend.put(b'f', &[b"the client has left\0"]),
    }
    backend.put(b'H', &[]);
    backend.flush()
}

fn explain(mut report: Report, offset: Option<usize>) -> Report {
    for (_, position) in report.0.iter_mut().filter(|(key, _)| *key == b'P') {
        let within = str::from_utf8(position).ok().and_then(|digits| digits.parse::<usize>().ok());
        *position = (within.unwrap_or(1) + offset.unwrap_or(0)).to_string().into();
    }
    if report.has_code("25001") && report.0.iter().all(|(key, _)| *key != b'H') {
        report.0.push((
            b'H',
            "Under txn run --postgres all is in one transaction. Run this outside it.".into(),
        ));
    }
    report
}

fn refusal(code: &str, message: &str) -> Trouble {
    Trouble::Refused(Report::error(code, message))
}

fn malformed() -> Trouble {
    refusal("08P01", "the message is not of PostgreSQL's protocol")
}
