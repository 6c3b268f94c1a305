//! Finding the instance of a service that serves a key, here or on a peer.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::interface::Message;
use crate::services::{self, cm};
use crate::text::show;
use crate::{Connection, Error, Failure, Pending, Result};

/// An instance here that is silent for longer may be a standby that hangs, so the peers are asked.
const LOCAL_PATIENCE: Duration = Duration::from_secs(1);

/// What a call is routed by. Numbers are ordered by value and text by bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Key {
    /// Of any integer type.
    Number(i128),
    /// Of a string, or of bytes.
    Text(Vec<u8>),
}

/// An argument that can have `#[route]` in an [interface](macro@crate::interface).
pub trait Route {
    /// Its key.
    fn key(&self) -> Key;
}

macro_rules! route_numbers {
    ($($number:ty)*) => {$(
        impl Route for $number {
            fn key(&self) -> Key {
                Key::Number(*self as i128)
            }
        }
    )*};
}

macro_rules! route_text {
    ($($text:ty)*) => {$(
        impl Route for $text {
            fn key(&self) -> Key {
                Key::Text(AsRef::<[u8]>::as_ref(self).into())
            }
        }
    )*};
}

route_numbers!(i8 i16 i32 i64 i128 isize u8 u16 u32 u64 usize);
route_text!(str String [u8] Vec<u8>);

impl<T: Route + ?Sized> Route for &T {
    fn key(&self) -> Key {
        T::key(self)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(formatter),
            Self::Text(text) => write!(formatter, "\"{}\"", show(text)),
        }
    }
}

/// Those that an instance serves. With no ranges, that is all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Keys(Vec<(Bound<Key>, Bound<Key>)>);

impl Keys {
    pub fn add<K: Route>(&mut self, range: impl RangeBounds<K>) {
        self.0.push((range.start_bound().map(K::key), range.end_bound().map(K::key)));
    }

    /// A call with no key can go to any instance.
    pub fn admit(&self, key: Option<&Key>) -> bool {
        key.is_none_or(|key| self.0.is_empty() || self.0.iter().any(|range| range.contains(key)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Instance {
    pub(crate) address: String,
    pub(crate) keys: Keys,
    pub(crate) post: Post,
}

/// Which copy of a guardian an instance is.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Post {
    Single,
    Primary,
    /// It takes no calls for now.
    Standby,
}

/// How one copy of a pair stands.
#[derive(Serialize, Deserialize)]
pub struct Standing {
    /// Or what is wrong.
    pub news: Result<String, String>,
    /// To a second, by the clock of the primary that made it.
    pub last_commit: Option<SystemTime>,
}

/// `None` for a guardian that is not one of a pair.
pub fn standing(connection: &Connection, guardian: &str) -> Result<Option<Standing>> {
    connection.call(guardian, None, &Message::Standing)
}

impl Instance {
    pub fn is_standing_by(&self) -> bool {
        self.post == Post::Standby
    }

    /// For a standby that has been waited for in vain.
    pub fn reluctance(&self) -> Failure {
        Failure::fault(format!(
            "{} is a standby, which takes over only if it was abreast of the primary, and etcd answers: \
             see `txn doctor` there",
            self.address
        ))
    }

    /// As it is known to a node that calls this one `peer`.
    pub fn on(self, peer: &str) -> Self {
        Self { address: format!("{}@{peer}", self.address), ..self }
    }
}

/// One on this node comes first. `SERVICE@PEER` is taken as it stands, and `SERVICE@LABEL` narrows the search.
pub(crate) fn find(connection: &Connection, service: &str, key: Option<&Key>) -> Result<Instance> {
    if let Some((name, word)) = service.rsplit_once('@') {
        return match cm::select(connection, word)?.iter().any(|(peer, _)| peer == word) {
            true => {
                Ok(Instance { address: service.into(), keys: Keys::default(), post: Post::Single })
            }
            false => cm::find(connection, name, key, Some(word)),
        };
    }
    // The node's own servers look after this node alone, so a peer's is no substitute.
    if services::is_built_in(service) {
        return find_here(connection, service, key)?.ok_or_else(|| absence(service, key).into());
    }
    let has_peers = || Ok::<_, Error>(connection.processes()?.iter().any(|it| it.name == cm::NAME));
    let mut has_given_up = false;
    let here = search(connection, service, key, |asked| {
        let gives_up = !asked.arrives_within(LOCAL_PATIENCE) && has_peers().unwrap_or(false);
        has_given_up |= gives_up;
        !gives_up
    });
    let trouble_here = match here {
        Ok(Some(instance)) if !instance.is_standing_by() => return Ok(instance),
        other => other.err(),
    };
    let there = match has_peers()? {
        true => cm::find(connection, service, key, None),
        false => Err(absence(service, key).into()),
    };
    // Only a primary elsewhere shows that the silent one is not the right one.
    if has_given_up && !there.as_ref().is_ok_and(|it| it.post == Post::Primary) {
        let here = find_here(connection, service, key)?;
        if let Some(instance) = here.filter(|it| there.is_err() || !it.is_standing_by()) {
            return Ok(instance);
        }
    }
    there.map_err(|error| trouble_here.unwrap_or(error))
}

/// A standby comes last. If none is found, and one could not be asked, that is the error.
pub fn find_here(
    connection: &Connection,
    service: &str,
    key: Option<&Key>,
) -> Result<Option<Instance>> {
    search(connection, service, key, |_| true)
}

fn search(
    connection: &Connection,
    service: &str,
    key: Option<&Key>,
    mut is_awaited: impl FnMut(&Pending<(Keys, Post)>) -> bool,
) -> Result<Option<Instance>> {
    let mut outcome = Ok(None);
    for address in connection.names(service)? {
        let asked = connection.send(&address, None, &Message::Keys, &[])?;
        if !is_awaited(&asked) {
            continue;
        }
        match asked.wait() {
            Ok((keys, _)) if !keys.admit(key) => {}
            Ok((keys, post @ Post::Standby)) => {
                outcome = Ok(Some(Instance { address, keys, post }))
            }
            Ok((keys, post)) => return Ok(Some(Instance { address, keys, post })),
            Err(_) if matches!(outcome, Ok(Some(_))) => {}
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

pub fn absence(service: &str, key: Option<&Key>) -> Failure {
    let wanted = key.map(|key| format!(" for the key {key}")).unwrap_or_default();
    Failure::fault(format!(
        "no server here or on a peer offers {service:?}{wanted}: `txn servers` lists those of a node"
    ))
}
