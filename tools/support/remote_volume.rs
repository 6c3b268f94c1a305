//! How users name a directory on a peer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libtx::Failure;
use libtx::services::cm;
use libtx::services::fs::Remote;
use libtx::text::show_path;

/// `PEER:/DIR`. A local directory of such a name can be given with `./` before it.
pub fn parse(word: &Path) -> Option<Remote> {
    let bytes = word.as_os_str().as_bytes();
    let (peer, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b':')?);
    let peer = str::from_utf8(peer).ok().filter(|peer| cm::is_peer_name(peer))?;
    rest.starts_with(b":/")
        .then(|| Remote { peer: peer.into(), directory: OsStr::from_bytes(&rest[1..]).into() })
}

/// Takes each `PEER:/DIR=LOCALDIR` out of `volumes`.
pub fn take_from(volumes: &mut Vec<PathBuf>) -> Result<Vec<(Remote, PathBuf)>, Failure> {
    if let Some(word) = volumes.iter().find(|word| lacks_absolute_path(word)) {
        return Err(Failure::mistake(format!(
            "cannot cover {}: there is no such directory here, and a peer's must be absolute, as in \
             PEER:/DIR=LOCALDIR",
            show_path(word)
        )));
    }
    let split = |word: PathBuf| {
        let Remote { peer, directory } = parse(&word).expect("it was taken for that");
        let mut parts = directory.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        match (parts.next(), parts.next()) {
            (Some(directory), Some(point)) if !point.is_empty() => {
                Ok((Remote { peer, directory: directory.into() }, point.into()))
            }
            _ => Err(Failure::mistake(format!(
                "{} needs a place on this machine: write it as PEER:DIR=LOCALDIR",
                show_path(&word)
            ))),
        }
    };
    volumes.extract_if(.., |word| parse(word).is_some()).map(split).collect()
}

fn lacks_absolute_path(word: &Path) -> bool {
    let text = word.to_string_lossy();
    let is_meant = text
        .split_once(':')
        .is_some_and(|(peer, rest)| cm::is_peer_name(peer) && rest.contains('='));
    is_meant && parse(word).is_none() && !word.exists()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_and_an_absolute_path_are_remote() {
        let mut volumes =
            ["a:b", "./a:/b=c", "a b:/c=d", "far.1:/x:y=in=here"].map(PathBuf::from).into();
        let [(Remote { peer, directory }, point)] = &take_from(&mut volumes).unwrap()[..] else {
            panic!()
        };
        assert_eq!(
            (&**peer, &**directory, &**point),
            ("far.1", "/x:y".as_ref(), "in=here".as_ref())
        );
        assert_eq!(volumes.len(), 3);
        assert!(take_from(&mut vec!["far:/x".into()]).unwrap_err().message.contains("LOCALDIR"));
    }
}
