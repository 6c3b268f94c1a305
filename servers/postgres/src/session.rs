//! The one real session, which clients take in turn.
//!
//! Its transaction has a savepoint for each child that has used it, and then one for the *unit*: the statement
//! or the transaction block that a client is in. When another client comes, the last one's settings and prepared
//! statements are put aside, and the new one's are restored.

use std::collections::{BTreeSet, HashMap};

use libtx::Tid;

use crate::backend::{Backend, Result, Row, Trouble};

pub const BEGIN_UNIT: &str = r#"SAVEPOINT "txn unit""#;
const RELEASE_UNIT: &str = r#"RELEASE "txn unit""#;
const UNDO_UNIT: &str = r#"ROLLBACK TO "txn unit""#;
const BEGIN_CHILD: &str = r#"SAVEPOINT "txn child""#;
const RELEASE_CHILD: &str = r#"RELEASE "txn child""#;
const UNDO_CHILD: &str = r#"ROLLBACK TO "txn child""#;

/// The real transaction is idle whenever the command works on its files.
pub const MAY_IDLE: &str = "SET idle_in_transaction_session_timeout = 0";
const SET: &str = "SELECT pg_catalog.set_config($1, $2, false)";
const RESET: [&str; 5] =
    ["SET SESSION AUTHORIZATION DEFAULT", "RESET ROLE", "RESET ALL", "CLOSE ALL", "DEALLOCATE ALL"];
const UNLOCK: &str = "SELECT pg_catalog.pg_advisory_unlock_all()";
/// The encoding comes first, since the others are in it, and the role last, since it may not set them.
const SETTINGS: &str = "SELECT name, pg_catalog.current_setting(name, true) FROM (
        SELECT name, (name <> 'client_encoding')::int FROM pg_catalog.pg_settings
        WHERE source = 'session' AND name NOT LIKE 'transaction%'
        UNION ALL SELECT pg_catalog.unnest(pg_catalog.string_to_array($1, ' ')), 1
        UNION ALL VALUES ('session_authorization', 2), ('role', 3)
    ) AS own (name, rank) ORDER BY rank";
const STATEMENTS: &str = "SELECT name, statement, from_sql,
        pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' ')
    FROM pg_catalog.pg_prepared_statements WHERE name <> 'txn statement'";
const CURSORS: &str =
    "SELECT name, 0 FROM pg_catalog.pg_cursors WHERE NOT is_holdable AND name <> 'txn statement'";

pub type Setting = (Vec<u8>, Option<Vec<u8>>);

pub struct Session {
    pub backend: Backend,
    /// The client whose state the backend has.
    holder: Option<u32>,
    clients: HashMap<u32, Client>,
    /// The children that have savepoints, outermost first.
    pub levels: Vec<Tid>,
}

/// Unless it is the holder, all that it has.
#[derive(Default)]
pub struct Client {
    pub settings: Vec<Setting>,
    statements: Vec<Row>,
    /// Parameters with a dot in their names, which PostgreSQL does not list.
    pub custom: BTreeSet<Vec<u8>>,
    /// The message that made its unnamed statement.
    pub unnamed: Option<Vec<u8>>,
}

impl Session {
    pub fn new(backend: Backend) -> Self {
        Self { backend, holder: None, clients: HashMap::new(), levels: Vec::new() }
    }

    pub fn client(&mut self, id: u32) -> &mut Client {
        self.clients.entry(id).or_default()
    }

    /// Makes it that of the client `id`. After a refusal it is nobody's.
    pub fn switch_to(&mut self, id: u32, is_open: impl Fn(u32) -> bool) -> Result<()> {
        if self.holder == Some(id) {
            return Ok(());
        }
        self.clients.retain(|&other, _| is_open(other));
        if let Some(last) = self.holder.take().and_then(|last| self.clients.get_mut(&last)) {
            self.backend.queue(SETTINGS, &[Some(&Vec::from_iter(last.custom.clone()).join(&b' '))]);
            let pair = |mut row: Row| Some((row.swap_remove(0)?, row.pop()?));
            last.settings = self.backend.sync()?.into_iter().filter_map(pair).collect();
            last.statements = self.backend.run(&[STATEMENTS])?;
        }
        // The advisory locks of all clients are the one session's.
        self.queue_reset(self.clients.len() == 1);
        let client = self.clients.entry(id).or_default();
        let (statements, unnamed) =
            (std::mem::take(&mut client.statements), client.unnamed.clone());
        let settings = client.settings.clone();
        settings.iter().for_each(|setting| self.queue_setting(setting));
        self.end_unit(true, &[])?;
        for statement in &statements {
            self.restore(|backend| queue_statement(backend, statement))?;
        }
        unnamed
            .map(|parse| self.restore(|backend| backend.wire.put(b'P', &[&parse])))
            .transpose()?;
        self.holder = Some(id);
        Ok(())
    }

    /// A statement whose tables have gone would have failed at its next use anyway.
    fn restore(&mut self, queue: impl FnOnce(&mut Backend)) -> Result<()> {
        queue(&mut self.backend);
        match self.backend.sync() {
            Err(Trouble::Refused(_)) => self.end_unit(false, &[]),
            result => result.map(drop),
        }
    }

    pub fn queue_reset(&mut self, unlocks: bool) {
        RESET
            .iter()
            .chain(unlocks.then_some(&UNLOCK))
            .for_each(|statement| self.backend.queue(statement, &[]));
    }

    pub fn queue_setting(&mut self, (name, value): &Setting) {
        self.backend.queue(SET, &[Some(name), value.as_deref()]);
    }

    /// Does what the end of a real transaction would. `locals` are the values from before each `SET LOCAL`.
    /// After a refusal the unit has been rolled back.
    pub fn end_unit(&mut self, commits: bool, locals: &[Setting]) -> Result<()> {
        let ended = if commits { self.commit_unit(locals) } else { Ok(()) };
        if !commits || matches!(ended, Err(Trouble::Refused(_))) {
            self.backend.wire.put(b'C', &[b"P\0"]);
            self.must_run(&[UNDO_UNIT])?;
        }
        ended
    }

    fn commit_unit(&mut self, locals: &[Setting]) -> Result<()> {
        // There is no way back to each constraint's own timing.
        for statement in ["SET CONSTRAINTS ALL IMMEDIATE", "SET CONSTRAINTS ALL DEFERRED"] {
            self.backend.queue(statement, &[]);
        }
        locals.iter().rev().for_each(|setting| self.queue_setting(setting));
        let rows = self.backend.run(&[MAY_IDLE, CURSORS, RELEASE_UNIT, BEGIN_UNIT])?;
        let cursors = Vec::from_iter(
            rows.into_iter().filter(|row| row.len() == 2).filter_map(|mut row| row.swap_remove(0)),
        );
        cursors.iter().for_each(|name| self.backend.wire.put(b'C', &[b"P", name, &[0]]));
        if cursors.is_empty() { Ok(()) } else { self.must_run(&[]) }
    }

    pub fn begin_level(&mut self, child: Tid) -> Result<()> {
        self.levels.push(child);
        self.must_run(&[RELEASE_UNIT, BEGIN_CHILD, BEGIN_UNIT])
    }

    /// `heir` is the child's parent, unless that is top-level.
    pub fn promote_level(&mut self, heir: Option<Tid>) -> Result<()> {
        self.levels.pop();
        match heir.filter(|heir| self.levels.last() != Some(heir)) {
            Some(heir) => self.levels.push(heir),
            None => self.must_run(&[RELEASE_CHILD, BEGIN_UNIT])?,
        }
        Ok(())
    }

    pub fn undo_level(&mut self) -> Result<()> {
        self.levels.pop();
        self.holder = None;
        self.must_run(&[UNDO_CHILD, RELEASE_CHILD, BEGIN_UNIT])
    }

    /// After a failure, nobody knows what the transaction holds.
    fn must_run(&mut self, statements: &[&str]) -> Result<()> {
        match self.backend.run(statements) {
            Err(Trouble::Refused(report)) => Err(std::io::Error::other(report.text()).into()),
            result => result.map(drop),
        }
    }
}

fn queue_statement(backend: &mut Backend, row: &Row) {
    let [Some(name), Some(text), Some(from_sql), Some(types)] = &row[..] else { return };
    if from_sql == b"t" {
        return backend.queue(text, &[]);
    }
    let types = String::from_utf8_lossy(types);
    let types =
        Vec::from_iter(types.split(' ').filter_map(|oid| oid.parse().ok()).map(u32::to_be_bytes));
    backend.wire.put(
        b'P',
        &[name, &[0], text, &[0], &(types.len() as u16).to_be_bytes(), types.as_flattened()],
    );
}
