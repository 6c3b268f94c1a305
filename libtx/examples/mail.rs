//! The mail system of Argus. Each office is a guardian with three parts: a mailer that users call, a copy of the
//! registry of users, and the maildrop of some of those.
//!
//!     mail serve OFFICE ALL,THE,OFFICES
//!     mail add USER OFFICE
//!     mail send USER,USER LETTER
//!     mail read USER

use std::collections::BTreeMap;
use std::time::Duration;

use libtx::{Failure, Guardian, Map, Mutex, Quorum, Result, coenter};

#[libtx::interface]
trait Mailer {
    fn add_user(&self, user: &str, office: &str) -> Result<()>;
    fn send(&self, users: Vec<String>, letter: &str) -> Result<()>;
    fn read(&self, user: &str) -> Result<Vec<String>>;
}

#[libtx::interface]
trait Registry {
    fn enter(&self, user: String, office: String) -> Result<()>;
    fn office_of(&self, user: String) -> Result<Option<String>>;
}

#[libtx::interface]
trait Maildrop {
    fn deliver(&self, user: &str, letter: String) -> Result<()>;
    fn collect(&self, user: &str) -> Result<Vec<String>>;
}

#[derive(Clone)]
struct Office {
    registries: Vec<RegistryClient>,
    users: Map<String, String>,
    /// The last number that a letter got, and whose each letter is. With `letters` it makes an atomic type in
    /// which senders and a reader never wait for each other.
    slots: Mutex<(u64, BTreeMap<u64, String>)>,
    letters: Map<u64, String>,
}

impl Office {
    /// Any one registry will do, so this works while others are down.
    fn maildrop_of(&self, user: &str) -> Result<MaildropClient> {
        let office = coenter(Quorum::First(1), &self.registries, |_, registry| {
            registry.office_of(user.into())
        })?;
        let office =
            office[0].as_ref().ok_or(Failure::mistake(format!("there is no user {user}")))?;
        Ok(MaildropClient::new(&format!("post.{office}")))
    }

    /// Frees the slots of letters that have been collected, or whose senders have aborted.
    fn sweep(&self) -> Result<()> {
        let mut slots = self.slots.seize();
        let (letters, before) = (self.letters.peek_all()?, slots.1.len());
        slots.1.retain(|number, _| letters.contains_key(number));
        if slots.1.len() < before { slots.changed() } else { Ok(()) }
    }
}

impl Mailer for Office {
    fn add_user(&self, user: &str, office: &str) -> Result<()> {
        coenter(Quorum::All, &self.registries, |_, registry| {
            registry.enter(user.into(), office.into())
        })
        .map(drop)
    }

    fn send(&self, users: Vec<String>, letter: &str) -> Result<()> {
        coenter(Quorum::All, &users, |_, user| self.maildrop_of(user)?.deliver(user, letter.into()))
            .map(drop)
    }

    fn read(&self, user: &str) -> Result<Vec<String>> {
        self.maildrop_of(user)?.collect(user)
    }
}

impl Registry for Office {
    fn enter(&self, user: String, office: String) -> Result<()> {
        let taken = |_| Err(Failure::mistake(format!("there is a user {user} already")).into());
        self.users.insert(&user, &office)?.map_or(Ok(()), taken)
    }

    fn office_of(&self, user: String) -> Result<Option<String>> {
        self.users.get(&user)
    }
}

impl Maildrop for Office {
    fn deliver(&self, user: &str, letter: String) -> Result<()> {
        let mut slots = self.slots.seize();
        let (last, owners) = &mut *slots;
        *last += 1;
        self.letters.insert(last, &letter)?;
        owners.insert(*last, user.into());
        slots.changed()
    }

    fn collect(&self, user: &str) -> Result<Vec<String>> {
        let slots = self.slots.seize();
        let own = slots.1.iter().filter(|(_, owner)| *owner == user);
        own.filter_map(|(number, _)| self.letters.try_remove(number).transpose()).collect()
    }
}

fn serve(name: &str, offices: &str) -> Result<()> {
    let guardian = Guardian::open(&format!("post.{name}"))?;
    let registries =
        offices.split(',').map(|office| RegistryClient::new(&format!("post.{office}"))).collect();
    let (users, letters) = (guardian.map("users"), guardian.map("letters"));
    let office = Office { registries, users, slots: guardian.mutex("slots")?, letters };
    let sweeper = office.clone();
    guardian.background(Duration::from_secs(10), move |_| sweeper.sweep())?;
    guardian.serve((
        MailerServer(office.clone()),
        (RegistryServer(office.clone()), MaildropServer(office)),
    ))
}

fn main() -> Result<()> {
    let (arguments, mailer) = (Vec::from_iter(std::env::args().skip(1)), MailerClient::new("post"));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["serve", name, offices] => serve(name, offices),
        ["add", user, office] => mailer.add_user(user, office),
        ["send", users, letter] => mailer.send(users.split(',').map(Into::into).collect(), letter),
        ["read", user] => {
            mailer.read(user).map(|letters| letters.iter().for_each(|it| println!("{it}")))
        }
        _ => Err(Failure::mistake(
            "usage: mail serve OFFICE OFFICES | add USER OFFICE | send USERS LETTER | read USER",
        )
        .into()),
    }
}
