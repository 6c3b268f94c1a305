//! What etcd knows of a guardian that has a standby. The rules are the guardian's own, in libtx.

use std::time::{Duration, Instant};

use libtx::Failure;
use libtx::services::cm::{Attendance, Roles, not_a_member};
use rustix::process::{Pid, Signal, kill_process};

use super::exchange::{Check, Exchange, Operation};
use super::{from_json, to_json};
use crate::identity::Key;
use crate::{Manager, report};

/// A primary that has not renewed its lease for this long may have been replaced.
const SILENCE: Duration = Duration::from_secs(3);

/// A guardian here whom etcd last named as the primary.
#[derive(Clone, Copy)]
pub struct Leader {
    copy: u64,
    pid: i32,
    heard: Instant,
}

impl Manager {
    pub(crate) fn attend(
        &self,
        guardian: &str,
        pid: i32,
        copy: u64,
    ) -> Result<Attendance, Failure> {
        self.membership().ok_or_else(not_a_member)?;
        // One that waits for etcd does not hang.
        self.cluster
            .leaders
            .lock()
            .entry(guardian.into())
            .and_modify(|it| it.heard = Instant::now());
        let key = format!("guardians/{guardian}/copies/{copy}");
        let mut lease = self.cluster.leases.lock().get(&key).cloned();
        self.etcd()?.lend(&key, &to_json(&self.identity.key.to_string()), &mut lease)?;
        self.cluster.leases.lock().extend(lease.map(|lease| (key, lease)));
        let attendance = self.attendance(guardian)?;
        let mut leaders = self.cluster.leaders.lock();
        match attendance.roles.is_some_and(|roles| roles.primary == copy && !roles.is_alone) {
            true => leaders.insert(guardian.into(), Leader { copy, pid, heard: Instant::now() }),
            false => leaders.remove(guardian),
        };
        Ok(attendance)
    }

    fn attendance(&self, guardian: &str) -> Result<Attendance, Failure> {
        let (etcd, directory) = (self.etcd()?, format!("guardians/{guardian}"));
        let mut attendance = Attendance::default();
        for record in etcd.list(&directory)? {
            let whole_key = etcd.key(&format!("{directory}/{}", record.name));
            if record.name == "roles" {
                attendance.roles = Some(from_json(&whole_key, &record.value)?);
                attendance.revision = record.revision;
            } else if let Some(Ok(copy)) = record.name.strip_prefix("copies/").map(str::parse) {
                let node = Key::parse(&from_json::<String>(&whole_key, &record.value)?);
                let name =
                    node.and_then(|node| Some(self.store.lock().state().peer(node)?.name.clone()));
                attendance.present.extend(name.map(|name| (copy, name)));
            }
        }
        Ok(attendance)
    }

    /// Kills each primary that hangs and has been replaced. It would exit if it could, and its callers wait for it.
    pub(super) fn end_deposed(&self) -> Result<(), Failure> {
        let mut silent = self.cluster.leaders.lock().clone();
        silent.retain(|_, leader| leader.heard.elapsed() > SILENCE);
        for (name, Leader { copy, pid, .. }) in silent {
            let roles = self.attendance(&name)?.roles;
            let runs =
                self.connection.processes()?.iter().any(|it| it.name == name && it.pid == pid);
            if runs && roles.is_some_and(|roles| roles.primary == copy && !roles.is_alone) {
                continue;
            }
            self.cluster.leaders.lock().retain(|_, leader| leader.pid != pid);
            if let Some(pid) =
                Pid::from_raw(pid).filter(|_| runs && roles.is_some_and(|it| it.primary != copy))
            {
                report(format_args!(
                    "{name} hangs, and another copy has taken over, so it is killed"
                ));
                // It may have exited since.
                kill_process(pid, Signal::KILL).ok();
            }
        }
        Ok(())
    }

    pub(crate) fn appoint(
        &self,
        guardian: &str,
        revision: i64,
        roles: Roles,
    ) -> Result<Option<i64>, Failure> {
        self.membership().ok_or_else(not_a_member)?;
        let key = format!("guardians/{guardian}/roles");
        let put = Exchange::always([Operation::Put(key.clone(), to_json(&roles))]);
        let exchange = Exchange { when: vec![Check::Unchanged(key, revision)], ..put };
        let response = self.etcd()?.exchange(&exchange)?;
        Ok(response.has_held.then_some(response.revision))
    }
}
