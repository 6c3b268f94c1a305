//! What etcd knows of a guardian that has a standby. The rules are the guardian's own, in libtx.

use libtx::Failure;
use libtx::services::cm::{Attendance, Roles};

use super::exchange::{Check, Exchange, Operation};
use super::{from_json, not_a_member, to_json};
use crate::Manager;
use crate::identity::Key;

impl Manager {
    pub(crate) fn attend(&self, guardian: &str, copy: u64) -> Result<Attendance, Failure> {
        self.membership().ok_or_else(not_a_member)?;
        let (etcd, directory) = (self.etcd()?, format!("guardians/{guardian}"));
        let key = format!("{directory}/copies/{copy}");
        let mut lease = self.cluster.leases.lock().get(&key).cloned();
        etcd.lend(&key, &to_json(&self.identity.key.to_string()), &mut lease)?;
        self.cluster.leases.lock().extend(lease.map(|lease| (key, lease)));
        let mut attendance = Attendance::default();
        for record in etcd.list(&directory)? {
            if record.name == "roles" {
                attendance.roles = Some(from_json(&directory, &record.value)?);
                attendance.revision = record.revision;
            } else if let Some(Ok(copy)) = record.name.strip_prefix("copies/").map(str::parse) {
                let node = Key::parse(&from_json::<String>(&directory, &record.value)?);
                attendance.present.extend(node.map(|node| (copy, self.name_of(node))));
            }
        }
        Ok(attendance)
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
