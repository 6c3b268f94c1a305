//! What a copy of a guardian does about what etcd says, with no I/O and no clock.
//!
//! Safety rests on two rules, and on no lease. The primary acknowledges nothing that its standby lacks, until its own
//! swap of the roles has struck that standby off. A standby stops taking shipments before it swaps the roles. The
//! leases only say when to try.

use crate::services::cm::Attendance;

#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub copy: u64,
    /// It is configured as the first primary, and has not been in a pair: if it had, the other might be ahead.
    pub may_found: bool,
    pub is_leading: bool,
    pub stream: Stream,
    /// Whether it could start a stream now.
    pub can_ship: bool,
    /// So that one which refuses does not keep another out.
    pub last_recruit: u64,
}

/// The shipments to another copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stream {
    None,
    /// The snapshot is under way.
    Starting(u64),
    Flowing(u64),
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    Nothing,
    Found,
    StandBy,
    TakeOver,
    /// Another has taken over, so all that this process has in memory is stale.
    Abdicate,
    /// Begins a session as the primary, with this standby or with none.
    Lead(Option<u64>),
    /// Begins one alone, in which this copy is brought abreast.
    Recruit(u64),
    /// Names it as the standby.
    Enrol(u64),
}

pub fn duty(own: Situation, Attendance { roles, present, .. }: &Attendance) -> Duty {
    let is_present = |copy: &u64| present.contains_key(copy);
    let Some(roles) = roles.filter(|roles| roles.primary == own.copy) else {
        return match roles {
            _ if own.is_leading => Duty::Abdicate,
            None if own.may_found => Duty::Found,
            None => Duty::Nothing,
            Some(roles) if roles.standby == Some(own.copy) && !is_present(&roles.primary) => {
                Duty::TakeOver
            }
            Some(_) => Duty::StandBy,
        };
    };
    match own.stream {
        _ if !own.is_leading => {
            Duty::Lead(roles.standby.filter(|it| is_present(it) && own.can_ship))
        }
        Stream::Broken => Duty::Lead(None),
        Stream::Starting(copy) | Stream::Flowing(copy) if !is_present(&copy) => Duty::Lead(None),
        Stream::Flowing(copy) if roles.standby != Some(copy) => Duty::Enrol(copy),
        Stream::Starting(_) | Stream::Flowing(_) => Duty::Nothing,
        Stream::None => {
            let others = present.keys().filter(|copy| **copy != own.copy && own.can_ship);
            let other = others.min_by_key(|copy| **copy <= own.last_recruit);
            other.map_or(Duty::Nothing, |copy| Duty::Recruit(*copy))
        }
    }
}

/// How a copy stands once it has done its duty, or what is wrong, for people. `hitch` is why a stream has failed.
pub fn describe(
    own: Situation,
    Attendance { roles, present, .. }: &Attendance,
    hitch: Option<String>,
) -> Result<String, String> {
    let Some(roles) = roles else {
        return Err("has no primary in etcd. At first, the copy that has the objects needs role = \"primary\". \
                    If etcd has lost its data, give the one whose last commit is later, as `txn doctor` \
                    shows it, role = \"alone\" for one start, and then \"primary\""
            .into());
    };
    let node_of = |copy: Option<u64>| present.get(&copy?);
    let because = hitch.map(|hitch| format!(": {hitch}")).unwrap_or_default();
    match (roles.primary == own.copy, node_of(Some(roles.primary))) {
        (true, _) => match node_of(roles.standby) {
            Some(node) => Ok(format!("has its standby on {node}, and is the primary")),
            None => Err(format!("goes on without a standby{because}")),
        },
        _ if roles.is_alone => {
            Err("has been left by the other, which goes on alone: take it out of node.toml, \
                                    or give the other role = \"primary\" again"
                .into())
        }
        (_, Some(node)) if roles.standby == Some(own.copy) => {
            Ok(format!("is the standby of {node}"))
        }
        (_, Some(node)) => Err(format!("is not abreast of its primary on {node}{because}")),
        (_, None) => Err(
            "is behind its primary, which is down: start that, or set role = \"alone\" here and \
                          lose what this lacks"
                .into(),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::services::cm::Roles;

    /// This copy is 1, and the other 2.
    fn all_inputs() -> impl Iterator<Item = (Situation, Attendance)> {
        let roles = [(1, None), (1, Some(2)), (2, None), (2, Some(1))].map(|(primary, standby)| {
            Some(Roles { lineage: 9, primary, standby, is_alone: false })
        });
        let streams = [Stream::None, Stream::Starting(2), Stream::Flowing(2), Stream::Broken];
        let pairs =
            roles.into_iter().chain([None]).flat_map(move |it| streams.map(|stream| (it, stream)));
        pairs.flat_map(|(roles, stream)| {
            (0..16).map(move |bits| {
                let [may_found, is_leading, can_ship, sees_other] =
                    [1, 2, 4, 8].map(|bit| bits & bit != 0);
                let present =
                    (1..=1 + u64::from(sees_other)).map(|copy| (copy, String::new())).collect();
                let own =
                    Situation { copy: 1, may_found, is_leading, stream, can_ship, last_recruit: 2 };
                (own, Attendance { roles, revision: 5, present })
            })
        })
    }

    #[test]
    fn only_the_primary_leads_and_only_the_standby_of_an_absent_one_takes_over() {
        let mut kinds = std::collections::HashSet::new();
        for (own, attendance) in all_inputs() {
            let (duty, roles) = (duty(own, &attendance), attendance.roles);
            let (is_primary, sees_other) =
                (roles.is_some_and(|it| it.primary == 1), attendance.present.len() == 2);
            let standby = roles.and_then(|roles| roles.standby);
            kinds.insert(std::mem::discriminant(&duty));
            assert_eq!(duty == Duty::Abdicate, own.is_leading && !is_primary);
            assert_eq!(
                duty == Duty::TakeOver,
                !own.is_leading && standby == Some(1) && !sees_other
            );
            let is_allowed = match duty {
                Duty::Found => roles.is_none() && own.may_found,
                Duty::Lead(kept) => is_primary && (kept.is_none() || kept == standby),
                Duty::Recruit(copy) => is_primary && copy == 2 && own.can_ship,
                Duty::Enrol(copy) => is_primary && own.stream == Stream::Flowing(copy),
                Duty::Nothing => {
                    !is_primary || (own.is_leading && (sees_other || own.stream == Stream::None))
                }
                Duty::StandBy | Duty::TakeOver | Duty::Abdicate => !is_primary,
            };
            assert!(is_allowed, "{duty:?} for {own:?} and {attendance:?}");
        }
        assert_eq!(kinds.len(), 8);
    }
}
