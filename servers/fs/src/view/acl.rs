//! POSIX ACLs in the form of their extended attributes, and how they and a file's mode follow each
//! other. The form is a 4-byte version, then 8 bytes for each entry: tag, permissions and id.

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Where the permissions of the entry with `tag` are.
fn find(acl: &[u8], tag: u8) -> Option<usize> {
    let mut entries = acl.get(HEADER_BYTES..)?.chunks_exact(ENTRY_BYTES);
    Some(HEADER_BYTES + entries.position(|entry| entry[0] == tag)? * ENTRY_BYTES + 2)
}

/// The three entries that mirror the mode: where each is, and its shift in the mode.
fn mirrored(acl: &[u8]) -> impl Iterator<Item = (usize, u32)> + use<> {
    let group = find(acl, MASK).or_else(|| find(acl, GROUP));
    let entries = [(find(acl, OWNER), 6), (group, 3), (find(acl, OTHER), 0)];
    entries.into_iter().filter_map(|(at, shift)| Some((at?, shift)))
}

/// Whether the kernel would take it.
pub fn is_valid(acl: &[u8]) -> bool {
    let Some((entries, [])) = acl.strip_prefix(&[2, 0, 0, 0]).map(<[u8]>::as_chunks::<ENTRY_BYTES>)
    else {
        return false;
    };
    let is_named = |entry: &[u8; 8]| matches!(entry[0], NAMED_USER | NAMED_GROUP);
    let is_sound = |entry: &[u8; 8]| match entry {
        [OWNER | GROUP | MASK | OTHER, 0, 0..=7, 0, ..] => true,
        [NAMED_USER | NAMED_GROUP, 0, 0..=7, 0, id @ ..] => *id != [0xff; 4],
        _ => false,
    };
    entries.iter().all(is_sound)
        && entries
            .is_sorted_by(|one, next| one[0] < next[0] || (one[0] == next[0] && is_named(one)))
        && [OWNER, GROUP, OTHER].iter().all(|&tag| find(acl, tag).is_some())
        && (is_extended(acl) || !entries.iter().any(is_named))
}

/// Whether it says more than a mode can. Only such an ACL is stored.
pub fn is_extended(acl: &[u8]) -> bool {
    find(acl, MASK).is_some()
}

pub fn permissions(acl: &[u8]) -> u32 {
    mirrored(acl).map(|(at, shift)| u32::from(acl[at] & 7) << shift).sum()
}

/// The ACL after a chmod.
pub fn with_permissions(acl: &[u8], permissions: u32) -> Vec<u8> {
    let mut changed = acl.to_vec();
    mirrored(acl).for_each(|(at, shift)| changed[at] = (permissions >> shift & 7) as u8);
    changed
}

/// The ACL and permissions of a file that is created with `mode` under a default ACL.
pub fn inherit(default: &[u8], mode: u32) -> (Option<Vec<u8>>, u32) {
    let permissions = mode & permissions(default);
    (is_extended(default).then(|| with_permissions(default, permissions)), permissions)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
        let entries = entries.iter().flat_map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0]);
        [2, 0, 0, 0].into_iter().chain(entries).collect()
    }

    #[test]
    fn only_what_the_kernel_takes_is_valid() {
        let (owner, named, group, mask, other) =
            ((OWNER, 7), (NAMED_USER, 1), (GROUP, 5), (MASK, 7), (OTHER, 0));
        assert!(is_valid(&acl(&[owner, group, other])));
        assert!(is_valid(&acl(&[owner, named, named, group, mask, other])));
        assert!(!is_valid(&acl(&[owner, named, group, other])));
        assert!(!is_valid(&acl(&[group, owner, other])));
        assert!(!is_valid(&acl(&[owner, owner, group, other])));
        assert!(!is_valid(&acl(&[(OWNER, 8), group, other])));
        assert!(!is_valid(&acl(&[owner, group])));
    }

    #[test]
    fn a_new_file_narrows_the_mask_and_not_the_group() {
        let default = acl(&[(OWNER, 7), (0x02, 7), (GROUP, 5), (MASK, 7), (OTHER, 1)]);
        let narrowed = acl(&[(OWNER, 6), (0x02, 7), (GROUP, 5), (MASK, 6), (OTHER, 0)]);
        assert_eq!(inherit(&default, 0o666), (Some(narrowed), 0o660));
        assert_eq!(inherit(&acl(&[(OWNER, 7), (GROUP, 5), (OTHER, 0)]), 0o666), (None, 0o640));
    }
}
