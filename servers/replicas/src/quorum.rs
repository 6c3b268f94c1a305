//! Which replica has the truth, with no I/O.
//!
//! Each commit gives a majority of the *members* the next version, atomically. A change of members is a commit of
//! both a majority of the old and all of the new. So the newest edition among some replicas is the newest of all,
//! if a majority of its own members is among them.

use serde::{Deserialize, Serialize};

/// One state of a volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edition {
    /// Chosen at random when it is founded.
    pub volume: u64,
    pub version: u64,
    /// Their seats.
    pub members: Vec<u64>,
}

/// What a replica says of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    /// It stands for one directory of one node. A directory that replaces it has another.
    pub seat: u64,
    /// `None` if it has never been filled. It then has no vote.
    pub edition: Option<Edition>,
}

#[derive(Debug, PartialEq)]
pub enum Finding {
    Newest(Edition),
    /// All that were named have answered, and none has been filled.
    Unfounded,
    Short {
        votes: usize,
        needed: usize,
    },
    /// They are of several volumes.
    Mixed,
}

impl Claim {
    pub fn version(&self) -> u64 {
        self.edition.as_ref().map_or(0, |edition| edition.version)
    }
}

impl Edition {
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    pub fn counts(&self, claim: &Claim) -> bool {
        claim.edition.is_some() && self.members.contains(&claim.seat)
    }
}

/// `claims` are those that have come from the `named` replicas.
pub fn judge(claims: &[&Claim], named: usize) -> Finding {
    let editions = || claims.iter().filter_map(|claim| claim.edition.as_ref());
    let Some(newest) = editions().max_by_key(|edition| edition.version) else {
        let short = Finding::Short { votes: 0, needed: named / 2 + 1 };
        return if claims.len() == named { Finding::Unfounded } else { short };
    };
    let has_voted = |seat: &&u64| claims.iter().any(|it| it.seat == **seat && newest.counts(it));
    let (votes, needed) = (newest.members.iter().filter(has_voted).count(), newest.majority());
    match editions().all(|edition| edition.volume == newest.volume) {
        false => Finding::Mixed,
        true if votes < needed => Finding::Short { votes, needed },
        true => Finding::Newest(newest.clone()),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const SEATS: usize = 4;

    /// Each replica's version and members, as a set of bits. Version 0 is none.
    type World = [(u64, u8); SEATS];

    fn seats_in(set: u8) -> impl Iterator<Item = usize> {
        (0..SEATS).filter(move |seat| set & 1 << seat != 0)
    }

    fn ask(world: &World, set: u8) -> Finding {
        let claim = |seat: usize| {
            let (version, members) = (world[seat].0, seats_in(world[seat].1).map(|it| it as u64));
            let edition =
                (version > 0).then(|| Edition { volume: 7, version, members: members.collect() });
            Claim { seat: seat as u64, edition }
        };
        judge(&Vec::from_iter(Vec::from_iter(seats_in(set).map(claim)).iter()), SEATS + 1)
    }

    #[test]
    fn no_quorum_is_stale_after_any_commits_changes_of_members_and_lost_disks() {
        let mut left = vec![([(1, 0b111), (1, 0b111), (1, 0b111), (0, 0)], 1)];
        let (mut seen, mut refusals) = (HashSet::new(), 0);
        while let Some((world, latest)) = left.pop() {
            if latest > 5 || !seen.insert((world, latest)) {
                continue;
            }
            let write = |set, state| {
                std::array::from_fn(|at| if set & 1 << at != 0 { state } else { world[at] })
            };
            for set in 1..1_u8 << SEATS {
                left.push((write(set, (0, 0)), latest));
                let Finding::Newest(newest) = ask(&world, set) else {
                    refusals += 1;
                    continue;
                };
                assert_eq!(newest.version, latest, "{set:b} of {world:?}");
                let members = newest.members.iter().map(|seat| 1 << seat).sum();
                let voters = seats_in(set & members)
                    .filter(|&seat| world[seat].0 > 0)
                    .map(|it| 1 << it)
                    .sum();
                left.push((write(voters, (latest + 1, members)), latest + 1));
                left.push((write(voters, (latest, members)), latest));
                left.push((write(set, (latest + 1, set)), latest + 1));
            }
        }
        assert!(seen.len() > 1000 && refusals > 0, "{}", seen.len());
    }

    #[test]
    fn one_replica_under_two_names_has_one_vote_and_only_all_can_found() {
        let edition = |volume| Some(Edition { volume, version: 1, members: vec![1, 2, 3] });
        let [one, foreign, blank] = [(1, edition(7)), (2, edition(8)), (3, None)]
            .map(|(seat, edition)| Claim { seat, edition });
        assert_eq!(judge(&[&one, &one, &blank], 3), Finding::Short { votes: 1, needed: 2 });
        assert_eq!(judge(&[&one, &foreign], 3), Finding::Mixed);
        assert_eq!(judge(&[&blank, &blank], 3), Finding::Short { votes: 0, needed: 2 });
        assert_eq!(judge(&[&blank, &blank], 2), Finding::Unfounded);
    }
}
