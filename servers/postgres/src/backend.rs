//! One connection to the real database.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use libtx::Failure;
use libtx::services::postgres::{Encryption, Settings};
use libtx::text::show;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use rustix::net::sockopt;

use crate::tls;
use crate::wire::{Fields, Report, Wire, garbage, opening};

const PATIENCE: Duration = Duration::from_secs(10);
/// The statement and the portal in which single statements run, so that a client's unnamed ones stay.
pub const OWN: &[u8] = b"txn statement\0";

pub type Result<T> = std::result::Result<T, Trouble>;
pub type Row = Vec<Option<Vec<u8>>>;

#[derive(Debug)]
pub enum Trouble {
    Refused(Report),
    Lost(io::Error),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Lost(error)
    }
}

impl Trouble {
    /// `doing` is as in "cannot prepare".
    pub fn failure(&self, doing: &str, settings: &Settings) -> Failure {
        let [database, host] =
            [&settings.database, &settings.host].map(|text| show(text.as_bytes()));
        let cause = match self {
            Self::Refused(report) => report.text(),
            Self::Lost(error) => error.to_string(),
        };
        let message =
            format!("{doing} the database {database} at {host}:{}: {cause}", settings.port);
        match self {
            Self::Refused(report) if report.has_code("40001") || report.has_code("40P01") => {
                Failure::conflict(message)
            }
            _ => Failure::fault(message),
        }
    }
}

pub struct Backend {
    pub wire: Wire,
    /// What the server has reported of its settings.
    pub parameters: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Whether its transaction has met an error, and takes only a rollback.
    pub has_failed: bool,
    /// For [`cancel`].
    pub key: Vec<u8>,
}

impl Backend {
    pub fn connect(settings: &Settings) -> Result<Self> {
        let (parameters, has_failed, key) = Default::default();
        let mut backend = Self { wire: dial(settings)?, parameters, has_failed, key };
        let names = [("user", &settings.user), ("database", &settings.database)].into_iter();
        let pairs = names.chain(settings.parameters.iter().map(|(name, value)| (&**name, value)));
        let pairs = String::from_iter(pairs.map(|(name, value)| format!("{name}\0{value}\0")));
        backend.wire.put(None, &[&opening::STARTUP.to_be_bytes(), pairs.as_bytes(), &[0]]);
        let mut scram = None;
        loop {
            backend.wire.flush()?;
            match backend.receive()? {
                (b'R', body) => backend.authenticate(settings, Fields(&body), &mut scram)?,
                (b'K', body) => backend.key = body,
                (b'E', body) => return Err(Trouble::Refused(Report::decode(&body))),
                (b'Z', _) => break,
                _ => {}
            }
        }
        backend.wire.patience = None;
        Ok(backend)
    }

    fn authenticate(
        &mut self,
        settings: &Settings,
        mut asked: Fields,
        scram: &mut Option<ScramSha256>,
    ) -> io::Result<()> {
        let missing = || {
            io::Error::other("it wants a password: give one in the URL, PGPASSWORD or ~/.pgpass")
        };
        let password = settings.password.as_deref().ok_or_else(missing);
        match (asked.number()?, scram) {
            (0, None) => {}
            (3, None) => self.wire.put(b'p', &[password?, &[0]]),
            (5, None) => {
                let hash =
                    md5_hash(settings.user.as_bytes(), password?, asked.number()?.to_be_bytes());
                self.wire.put(b'p', &[hash.as_bytes(), &[0]]);
            }
            (10, scram @ None) => {
                let first = scram
                    .insert(ScramSha256::new(password?, ChannelBinding::unsupported()))
                    .message();
                self.wire.put(
                    b'p',
                    &[SCRAM_SHA_256.as_bytes(), &[0], &(first.len() as u32).to_be_bytes(), first],
                );
            }
            (11, Some(scram)) => {
                scram.update(asked.0)?;
                self.wire.put(b'p', &[scram.message()]);
            }
            (12, scram) => scram.take().ok_or_else(garbage)?.finish(asked.0)?,
            _ => {
                return Err(io::Error::other(
                    "txn logs in only by trust, peer, password, md5 or scram-sha-256",
                ));
            }
        }
        Ok(())
    }

    /// The next message, after this has taken note of it.
    pub fn receive(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let (tag, body) = self.wire.receive()?;
        match (tag, Fields(&body)) {
            (b'S', mut pair) => {
                drop(self.parameters.insert(pair.text()?.into(), pair.text()?.into()))
            }
            (b'Z', _) => self.has_failed = body == b"E",
            _ => {}
        }
        Ok((tag, body))
    }

    /// Adds a statement to the next [`sync`](Self::sync). Its arguments are text.
    pub fn queue(&mut self, statement: impl AsRef<[u8]>, arguments: &[Option<&[u8]>]) {
        self.bind(statement.as_ref(), arguments);
        self.wire.put(b'E', &[OWN, &[0; 4]]);
        self.close_own();
    }

    /// Leaves the statement ready in the portal [`OWN`].
    pub fn bind(&mut self, statement: &[u8], arguments: &[Option<&[u8]>]) {
        // They are still there if the last one failed.
        self.close_own();
        self.wire.put(b'P', &[OWN, statement, &[0; 3]]);
        let mut values = (arguments.len() as u16).to_be_bytes().to_vec();
        for argument in arguments {
            values.extend(argument.map_or(u32::MAX, |bytes| bytes.len() as u32).to_be_bytes());
            values.extend(argument.unwrap_or_default());
        }
        self.wire.put(b'B', &[OWN, OWN, &[0; 2], &values, &[0; 2]]);
    }

    pub fn close_own(&mut self) {
        [b"P", b"S"].into_iter().for_each(|kind| self.wire.put(b'C', &[kind, OWN]));
    }

    /// Runs what is queued, up to the first error, and returns all rows.
    pub fn sync(&mut self) -> Result<Vec<Row>> {
        self.wire.put(b'S', &[]);
        self.wire.flush()?;
        let (mut rows, mut error) = (Vec::new(), None::<Report>);
        loop {
            match self.receive() {
                Ok((b'D', body)) => rows.push(row(Fields(&body))?),
                Ok((b'E', body)) => error = Some(Report::decode(&body)),
                Ok((b'Z', _)) => {
                    return error.map_or(Ok(rows), |report| Err(Trouble::Refused(report)));
                }
                Ok(_) => {}
                Err(cause) => {
                    return Err(error.map_or(cause, |last| io::Error::other(last.text())).into());
                }
            }
        }
    }

    pub fn run(&mut self, statements: &[&str]) -> Result<Vec<Row>> {
        statements.iter().for_each(|statement| self.queue(statement, &[]));
        self.sync()
    }

    /// The first row of a query, with NULL as empty text.
    pub fn ask<const N: usize>(&mut self, query: &str, arguments: &[&str]) -> Result<[String; N]> {
        self.queue(query, &Vec::from_iter(arguments.iter().map(|text| Some(text.as_bytes()))));
        let row = self.sync()?.into_iter().next().unwrap_or_default();
        let texts =
            row.into_iter().map(|value| String::from_utf8_lossy(&value.unwrap_or_default()).into());
        Ok(Vec::from_iter(texts).try_into().map_err(|_| garbage())?)
    }
}

fn row(mut fields: Fields) -> io::Result<Row> {
    fields.bytes(2)?;
    let mut values = Vec::new();
    while !fields.0.is_empty() {
        let length = fields.number()?;
        values.push(
            (length != u32::MAX).then(|| fields.bytes(length as usize)).transpose()?.map(Vec::from),
        );
    }
    Ok(values)
}

/// Asks the server to stop what the backend with `key` is running, and waits until it has been told.
pub fn cancel(settings: &Settings, key: &[u8]) -> io::Result<()> {
    let mut wire = dial(settings)?;
    wire.put(None, &[&opening::CANCEL.to_be_bytes(), key]);
    wire.flush()?;
    // It answers by hanging up.
    wire.receive().ok();
    Ok(())
}

fn dial(settings: &Settings) -> io::Result<Wire> {
    let Settings { host, port, .. } = settings;
    let mut wire = if host.starts_with('/') {
        let stream = UnixStream::connect(format!("{host}/.s.PGSQL.{port}"))?;
        Wire::new(Box::new(stream.try_clone()?), stream.into())?
    } else {
        let mut stream = Err(io::Error::new(ErrorKind::NotFound, "it has no address"));
        for address in (&**host, *port).to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, PATIENCE));
        }
        negotiate(stream?, settings)?
    };
    wire.patience = Some(PATIENCE);
    Ok(wire)
}

fn negotiate(mut stream: TcpStream, settings: &Settings) -> io::Result<Wire> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // A machine that is lost in the middle of a statement is noticed within two minutes.
    sockopt::set_socket_keepalive(&stream, true)?;
    sockopt::set_tcp_keepidle(&stream, PATIENCE)?;
    sockopt::set_tcp_keepintvl(&stream, PATIENCE)?;
    let (socket, mut answer) = (OwnedFd::from(stream.try_clone()?), [b'N']);
    if settings.encryption != Encryption::Disable {
        stream.write_all([8, opening::TLS].map(u32::to_be_bytes).as_flattened())?;
        stream.read_exact(&mut answer)?;
    }
    match &answer {
        b"S" => Wire::new(Box::new(tls::start(stream, settings)?), socket),
        b"N" if settings.encryption <= Encryption::Prefer => Wire::new(Box::new(stream), socket),
        b"N" => Err(io::Error::other("it has no TLS, which sslmode demands")),
        _ => Err(garbage()),
    }
}
