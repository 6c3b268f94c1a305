//! The port on which a transaction's programs reach a database, and who is let in.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use libtx::services::postgres;
use libtx::{Tid, mounts};
use ring::digest::{SHA256, digest};
use ring::rand::{SystemRandom, generate};
use rustix::net::{Shutdown, shutdown};

use crate::conversation::Conversation;
use crate::database::Database;
use crate::session::Setting;
use crate::wire::{Fields, MAX_MESSAGE_BYTES, Report, Wire, garbage, opening};
use crate::{Server, spawn};

/// Any user of the machine can connect, so those who have not shown the password get little.
const MAX_STRANGERS: usize = 128;
const STRANGER_PATIENCE: Duration = Duration::from_secs(10);
const MAX_STRANGER_BYTES: usize = 10_000;

pub struct Door {
    pub database: Database,
    listener: TcpListener,
    password: String,
    /// What a client needs to cancel a statement.
    secret: [u8; 4],
    strangers: AtomicUsize,
}

impl Door {
    pub fn open(server: &Arc<Server>, database: Database) -> io::Result<Arc<Self>> {
        let random = generate::<[u8; 20]>(&SystemRandom::new())
            .map_err(|_| io::Error::other("no randomness"))?
            .expose();
        let (secret, password) = random.split_first_chunk().expect("there are more than four");
        let (listener, password) = (
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            data_encoding::HEXLOWER.encode(password),
        );
        let door =
            Arc::new(Self { database, listener, password, secret: *secret, strangers: 0.into() });
        let (own, server) = (door.clone(), server.clone());
        spawn(move || own.keep(&server)).map(|()| door)
    }

    pub fn describe(&self) -> io::Result<postgres::Door> {
        Ok(postgres::Door {
            port: self.listener.local_addr()?.port(),
            password: self.password.clone(),
        })
    }

    /// Whether `settings` name its database, with any password or none, or else the door itself.
    pub fn answers_to(&self, settings: &postgres::Settings) -> bool {
        let own = &self.database.settings;
        postgres::Settings { password: own.password.clone(), ..settings.clone() } == *own
            || settings.password.as_deref() == Some(self.password.as_bytes())
    }

    /// Its thread then ends, and with the last client the database's transaction does.
    pub fn close(&self) {
        shutdown(&self.listener, Shutdown::Read).ok();
    }

    fn keep(self: &Arc<Self>, server: &Arc<Server>) {
        loop {
            let stream = match self.listener.accept() {
                Ok((stream, _)) if self.strangers.load(Ordering::Relaxed) < MAX_STRANGERS => stream,
                Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                _ => {
                    std::thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            self.strangers.fetch_add(1, Ordering::Relaxed);
            let (door, server) = (self.clone(), server.clone());
            // An error here is the client's own going away, or its garbage.
            if spawn(move || door.serve(&server, stream).unwrap_or(())).is_err() {
                self.strangers.fetch_sub(1, Ordering::Relaxed);
            }
        }
    }

    fn serve(&self, server: &Server, stream: TcpStream) -> io::Result<()> {
        let greeted = self.greet(&stream);
        self.strangers.fetch_sub(1, Ordering::Relaxed);
        let Some((mut client, asked)) = greeted? else { return Ok(()) };
        (client.patience, client.max_bytes) = (None, MAX_MESSAGE_BYTES);
        let admitted = self.settings_from(asked).and_then(|settings| {
            let lineage =
                server.enlist(&self.database, transaction_of(&stream)).map_err(|no| no.message)?;
            let id = self.database.admit(lineage[lineage.len() - 1], stream.into());
            Ok((id.ok_or("the transaction of txn has ended")?, lineage, settings))
        });
        let (id, lineage, settings) = match admitted {
            Ok(admitted) => admitted,
            Err(why) => return turn_away(&mut client, "08004", &why),
        };
        client.put(b'R', &[&[0; 4]]);
        client.put(b'K', &[&id.to_be_bytes(), &self.secret]);
        let tid = lineage[lineage.len() - 1];
        let ended = Conversation::new(&self.database, client, id, lineage)
            .hold(settings, |loss| server.doom(tid, loss));
        self.database.dismiss(id);
        ended
    }

    /// Returns what a client that has the password asked for at its start.
    fn greet(&self, stream: &TcpStream) -> io::Result<Option<(Wire, Vec<Setting>)>> {
        stream.set_nodelay(true)?;
        let mut client = Wire::new(Box::new(stream.try_clone()?), stream.try_clone()?.into())?;
        (client.patience, client.max_bytes) = (Some(STRANGER_PATIENCE), MAX_STRANGER_BYTES);
        let mut first = client.receive_untagged()?;
        for _ in 0..2 {
            if matches!(Fields(&first).number()?, opening::TLS | opening::GSS) {
                client.put_byte(b'N');
                client.flush()?;
                first = client.receive_untagged()?;
            }
        }
        let (mut fields, mut asked) = (Fields(&first), Vec::<Setting>::new());
        let version = fields.number()?;
        if version == opening::CANCEL {
            let id = fields.number()?;
            return Ok((fields.0 == self.secret).then(|| self.database.cancel(id)).and(None));
        } else if version >> 16 != 3 {
            return Err(garbage());
        }
        while let name @ [_, ..] = fields.text()? {
            asked.push((name.into(), Some(fields.text()?.into())));
        }
        let extensions =
            Vec::from_iter(asked.extract_if(.., |(name, _)| name.starts_with(b"_pq_.")));
        if version != opening::STARTUP || !extensions.is_empty() {
            let names = Vec::from_iter(
                extensions.iter().flat_map(|(name, _)| name.iter().copied().chain([0])),
            );
            client.put(
                b'v',
                &[
                    &opening::STARTUP.to_be_bytes(),
                    &(extensions.len() as u32).to_be_bytes(),
                    &names,
                ],
            );
        }
        client.put(b'R', &[&3_u32.to_be_bytes()]);
        client.flush()?;
        let (_, answer) = client.receive()?;
        // Digests are compared, so that the time that it takes tells nothing.
        if digest(&SHA256, Fields(&answer).text()?).as_ref()
            != digest(&SHA256, self.password.as_bytes()).as_ref()
        {
            let why = "this port takes only the password that txn run has put in PGPASSWORD and DATABASE_URL";
            return turn_away(&mut client, "28P01", why).map(|()| None);
        }
        Ok(Some((client, asked)))
    }

    fn settings_from(&self, asked: Vec<Setting>) -> Result<Vec<Setting>, String> {
        let (own, mut settings) = (&self.database.settings, Vec::new());
        for (name, value) in asked {
            match (&name[..], value.as_deref().unwrap_or_default()) {
                (b"user", user) if user == own.user.as_bytes() => {}
                (b"database", database) if database == own.database.as_bytes() => {}
                (b"user" | b"database" | b"replication", _) => {
                    return Err(format!(
                        "under txn, connect only to the database {} as {}",
                        own.database, own.user
                    ));
                }
                (b"options", options) => settings.extend(parse_options(options)?),
                _ => settings.push((name, value)),
            }
        }
        Ok(settings)
    }
}

fn turn_away(client: &mut Wire, code: &str, why: &str) -> io::Result<()> {
    client.put(b'E', &[&Report::new("FATAL", code, why).encode()]);
    client.flush()
}

/// Words such as `-c name=value` and `--name=value`, in which a backslash keeps a space.
fn parse_options(options: &[u8]) -> Result<Vec<Setting>, String> {
    let (mut words, mut bytes) = (vec![Vec::new()], options.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            _ if byte.is_ascii_whitespace() => words.push(Vec::new()),
            _ => words.last_mut().expect("there is one").extend(if *byte == b'\\' {
                bytes.next()
            } else {
                Some(byte)
            }),
        }
    }
    let setting = |word: &Vec<u8>| {
        let pair = word.strip_prefix(b"--").or(word.strip_prefix(b"-c")).unwrap_or(word);
        let (name, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        Some((
            name.iter().map(|&byte| if byte == b'-' { b'_' } else { byte }).collect(),
            Some(value[1..].into()),
        ))
    };
    let settings = words.iter().filter(|word| !word.is_empty() && *word != b"-c").map(setting);
    settings.collect::<Option<_>>().ok_or("under txn, options can only be -c NAME=VALUE".into())
}

/// The innermost transaction of the process at the other end, if that can be found.
fn transaction_of(stream: &TcpStream) -> Option<Tid> {
    let [theirs, ours] = [stream.peer_addr().ok()?, stream.local_addr().ok()?]
        .map(|it| format!(":{:04X}", it.port()));
    let inode = ["tcp", "tcp6"].into_iter().find_map(|table| {
        let table = fs::read_to_string(format!("/proc/net/{table}")).ok()?;
        let mut rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let is_it = |row: &Vec<&str>| {
            row.len() > 9 && row[1].ends_with(&theirs) && row[2].ends_with(&ours) && row[9] != "0"
        };
        rows.find(is_it).map(|row| format!("socket:[{}]", row[9]))
    })?;
    let pids = fs::read_dir("/proc")
        .ok()?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let has_it = |pid: &u32| {
        let mut descriptors =
            fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        descriptors.any(|entry| {
            fs::read_link(entry.path()).is_ok_and(|target| target.as_os_str() == &*inode)
        })
    };
    // It is most likely one of the youngest.
    let pid = Vec::from_iter(pids).into_iter().rfind(has_it)?;
    mounts::innermost(&mounts::parse(&fs::read(format!("/proc/{pid}/mountinfo")).ok()?))
}
