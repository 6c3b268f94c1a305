use super::*;

/// Plans over a root and `table`, whose lines are "POINT TYPE OPTIONS DEVICE" in the order of
/// mounting. Names that end in `.file` are files. The type `/N` stands for a view of volume N, over
/// which the plan is then a child's.
fn plan(table: &[&str], directories: &[&str]) -> Result<Plan> {
    let mut devices = Vec::new();
    let mut mounts = Vec::new();
    for (id, line) in (0..).zip(["/ ext4 rw 1"].iter().chain(table)) {
        let [point, file_system, options, device] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("bad line {line}");
        };
        devices.push(device.parse().unwrap());
        let line = if file_system.starts_with('/') {
            let source = libtx::mounts::view_source(Tid::new(1, 41));
            format!("{id} 0 0:0 {file_system} {point} {options} - fuse.txn {source} rw")
        } else {
            format!("{id} 0 0:0 / {point} {options} - {file_system} none rw")
        };
        mounts.extend(libtx::mounts::parse(line.as_bytes()));
    }
    let examine = |path: &Path| {
        match path.file_name().and_then(|name| name.to_str()) {
            Some("closed") => return Err(Errno::ACCESS.into()),
            Some("stale") => return Err(Errno::STALE.into()),
            _ => {}
        }
        let mount_id = mounts.iter().rfind(|mount| path.starts_with(&mount.point)).unwrap().id;
        let is_file = path.extension().is_some_and(|extension| extension == "file");
        let kind = if is_file { Kind::File } else { Kind::Directory };
        Ok(Site { mount_id, device: devices[mount_id as usize], inode: 2, kind })
    };
    let directories: Vec<PathBuf> = directories.iter().map(PathBuf::from).collect();
    let home = "/home/state".into();
    match libtx::mounts::innermost(&mounts) {
        Some(parent) => Plan::inherit(parent, &directories, home, &mounts, examine),
        None => Plan::decide(&directories, home, &mounts, examine),
    }
}

/// Each layer as "PATH=CHANNEL" for a view, or "PATH" for what is real.
fn layers(table: &[&str], directories: &[&str]) -> String {
    let plan = plan(table, directories).unwrap();
    let show = |layer: &Layer| match layer.content {
        Content::View { volume, .. } => {
            assert_eq!(plan.volumes[volume].path, layer.path);
            format!("{}={}", layer.path.display(), plan.volumes[volume].channel)
        }
        Content::Copy { volume } => format!("{}={volume}", layer.path.display()),
        Content::Remote { index } => format!("{}@{}", layer.path.display(), plan.remotes[index].0),
        Content::Real | Content::State { .. } => layer.path.display().to_string(),
    };
    plan.layers.iter().map(show).collect::<Vec<_>>().join(" ")
}

fn refusal(table: &[&str], directories: &[&str]) -> String {
    plan(table, directories).unwrap_err().to_string()
}

#[test]
fn duplicates_and_nested_volumes_are_dropped() {
    assert_eq!(layers(&[], &["/a/b", "/a", "/a-b", "/a"]), "/a=0 /a-b=0");
    assert_eq!(layers(&["/a/m xfs rw 2"], &["/a/m/x", "/a"]), "/a=0 /a/m=1");
}

#[test]
fn a_child_has_its_parents_remote_volumes_in_the_same_slots() {
    let table = ["/a /0 rw 2", "/a/in /remote-0 rw 3", "/out /remote-2 rw 4"];
    assert_eq!(layers(&table, &["/out"]), "/a=0 /a/in /a/in@0 /out@2");
}

#[test]
fn volumes_of_one_device_share_a_channel() {
    let table = ["/a/m xfs rw 2", "/a/m/bound ext4 rw 1", "/elsewhere xfs rw 3"];
    assert_eq!(layers(&table, &["/a"]), "/a=0 /a/m=1 /a/m/bound=0");
}

#[test]
fn what_cannot_be_transacted_stays_visible() {
    let table = ["/a/p proc rw 2", "/a/r xfs ro 3", "/a/r/r xfs ro 4", "/a/r.file ext4 ro 1"];
    assert_eq!(layers(&table, &["/a"]), "/a=0 /a/p /a/r /a/r.file");
}

#[test]
fn a_writable_mount_below_a_read_only_one_is_covered() {
    assert_eq!(layers(&["/a/r xfs ro 2", "/a/r/w xfs rw 3"], &["/a"]), "/a=0 /a/r /a/r/w=1");
}

#[test]
fn the_root_leaves_out_system_directories_and_the_state() {
    let table = ["/dev tmpfs rw 2", "/dev/shm tmpfs rw 3", "/home/state/m xfs rw 4"];
    assert_eq!(layers(&table, &["/"]), "/=0 /dev /home/state /proc /sys");
    assert_eq!(
        layers(&table, &["/", "/dev/shm/x"]),
        "/=0 /dev /dev/shm/x=1 /home/state /proc /sys"
    );
}

#[test]
fn only_mounts_that_can_be_reached_count() {
    let table = ["/a/m/old xfs rw 2", "/a/m xfs ro 3", "/a/m xfs rw 4", "/a/closed xfs rw 5"];
    assert_eq!(layers(&table, &["/a"]), "/a=0 /a/m=1");
    assert_eq!(layers(&["/b/stale nfs rw 2"], &["/a"]), "/a=0");
}

#[test]
fn a_view_keeps_the_restrictions_of_its_mount() {
    let plan = plan(&["/a xfs ro,nosuid,noexec,relatime 2"], &["/a"]).unwrap();
    let wanted = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NOEXEC;
    assert!(matches!(plan.layers[0].content, Content::View { flags, .. } if flags == wanted));
}

#[test]
fn a_child_covers_just_what_its_parent_does() {
    let views = ["/a /0 rw 7", "/a/m /1 rw 8", "/b /2 rw 7"];
    let others = ["/a/new tmpfs rw 9", "/a/w.file ext4 rw 1", "/c /0/sub rw 7", "/d /0 rw 7"];
    let table = [&views[..], &others].concat();
    assert_eq!(layers(&table, &["/b/x"]), "/a=0 /a/m=1 /a/new /a/w.file /b=0");
    for outside in ["/", "/a/new", "/c"] {
        assert!(refusal(&table, &[outside]).contains("--top"));
    }
}

#[test]
fn refusals_name_the_path() {
    let starts = |refusal: String, start| assert!(refusal.starts_with(start), "{refusal}");
    starts(refusal(&["/a/w.file ext4 rw 1"], &["/a"]), "cannot cover /a/w.file: it is a single");
    starts(refusal(&["/a/stale nfs rw 2"], &["/a"]), "cannot cover /a/stale: Stale");
    starts(refusal(&[], &["/a.file"]), "cannot cover /a.file: it is not a directory");
    starts(refusal(&[], &["/", "/a.file"]), "cannot cover /a.file: it is not a directory");
    starts(refusal(&[], &["/home/state/x"]), "cannot cover /home/state/x: it is in the state");
    starts(refusal(&["/p proc rw 2"], &["/p/1"]), "cannot cover /p/1: its files belong");
    starts(refusal(&[], &["/dev"]), "cannot cover /dev: its files belong");
}

#[test]
fn too_many_file_systems_are_refused() {
    let table: Vec<String> = (2..=65).map(|n| format!("/a/{n} xfs rw {n}")).collect();
    let table: Vec<&str> = table.iter().map(String::as_str).collect();
    assert_eq!(plan(&table[1..], &["/a"]).unwrap().channel_count, 64);
    assert!(refusal(&table, &["/a"]).starts_with("the volumes span 65 file systems"));
}
