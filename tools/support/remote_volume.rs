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

/// `PEER:/DIR`, or several with commas between them. A `PEER` alone has the next one's directory.
pub fn parse_all(word: &Path) -> Option<Vec<Remote>> {
    let (mut remotes, mut bare) = (Vec::<Remote>::new(), Vec::new());
    // A comma that begins no other is part of a directory's name.
    let extend_last = |remotes: &mut [Remote], parts: &[&[u8]]| {
        let directory = &mut remotes.last_mut()?.directory;
        parts.iter().for_each(|part| directory.extend([",".as_ref(), OsStr::from_bytes(part)]));
        Some(())
    };
    for part in word.as_os_str().as_bytes().split(|&byte| byte == b',') {
        match parse(OsStr::from_bytes(part).as_ref()) {
            Some(remote) => {
                let peers = bare.drain(..).map(|peer| String::from_utf8_lossy(peer).into());
                remotes.extend(peers.map(|peer| Remote { peer, ..remote.clone() }));
                remotes.push(remote);
            }
            None if str::from_utf8(part).is_ok_and(cm::is_peer_name) => bare.push(part),
            None => extend_last(&mut remotes, &Vec::from_iter(bare.drain(..).chain([part])))?,
        }
    }
    extend_last(&mut remotes, &bare).map(|()| remotes)
}

/// Takes each `PEER:/DIR=LOCALDIR` out of `volumes`. One with several peers is replicated.
pub fn take_from(volumes: &mut Vec<PathBuf>) -> Result<Vec<(Vec<Remote>, PathBuf)>, Failure> {
    if let Some(word) = volumes.iter().find(|word| lacks_absolute_path(word)) {
        return Err(Failure::mistake(format!(
            "cannot cover {}: there is no such directory here, and a peer's must be absolute, as in \
             PEER:/DIR=LOCALDIR",
            show_path(word)
        )));
    }
    let split = |word: PathBuf| {
        let bytes = word.as_os_str().as_bytes();
        let mut parts = bytes.splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        let (shown, remotes) =
            (show_path(&word), parts.next().and_then(|it| parse_all(it.as_ref())));
        let Some((remotes, point)) = remotes.zip(parts.next().filter(|point| !point.is_empty()))
        else {
            let problem = "needs a place on this machine: write it as PEER:DIR=LOCALDIR";
            return Err(Failure::mistake(format!("{shown} {problem}")));
        };
        match (1..remotes.len())
            .find(|&at| remotes[..at].iter().any(|it| it.peer == remotes[at].peer))
        {
            Some(at) => Err(Failure::mistake(format!("{shown} names {} twice", remotes[at].peer))),
            None => Ok((remotes, point.into())),
        }
    };
    volumes.extract_if(.., |word| parse_all(word).is_some()).map(split).collect()
}

fn lacks_absolute_path(word: &Path) -> bool {
    let text = word.to_string_lossy();
    let is_meant = text
        .split_once(':')
        .is_some_and(|(peers, rest)| peers.split(',').all(cm::is_peer_name) && rest.contains('='));
    is_meant && parse_all(word).is_none() && !word.exists()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_and_an_absolute_path_are_remote() {
        let mut volumes =
            ["a:b", "./a:/b=c", "a b:/c=d", "far.1:/x:y=in=here"].map(PathBuf::from).into();
        let [(remotes, point)] = &take_from(&mut volumes).unwrap()[..] else { panic!() };
        let [Remote { peer, directory }] = &remotes[..] else { panic!() };
        assert_eq!(
            (&**peer, &**directory, &**point),
            ("far.1", "/x:y".as_ref(), "in=here".as_ref())
        );
        assert_eq!(volumes.len(), 3);
        assert!(take_from(&mut vec!["far:/x".into()]).unwrap_err().message.contains("LOCALDIR"));
    }

    #[test]
    fn replicas_share_a_directory_or_have_their_own() {
        let take = |word: &str| {
            let (remotes, point) =
                take_from(&mut vec![word.into()]).map_err(|it| it.message)?.remove(0);
            let remotes =
                remotes.iter().map(|it| format!("{}:{} ", it.peer, it.directory.display()));
            Ok::<_, String>(String::from_iter(remotes) + point.to_str().unwrap())
        };
        assert_eq!(take("a,b:/x,c:/y=d,e:/f").unwrap(), "a:/x b:/x c:/y d,e:/f");
        assert_eq!(take("a:/x,y/z,w=d").unwrap(), "a:/x,y/z,w d");
        assert!(take("a,b,a:/x=d").unwrap_err().contains("names a twice"));
        assert!(take("a,b:x=d").unwrap_err().contains("absolute"));
        assert!(["a,b", ",a:/x", "./a,b:/x=d"].iter().all(|it| parse_all(it.as_ref()).is_none()));
    }
}
