//! Any bytes as a log, with their checksums put right, through recovery and further use.

use crc32c::{crc32c, crc32c_append};

use super::simulated::{SECTOR_BYTES, Simulated};
use super::{data, force, key, segments};
use crate::disk::Disk;
use crate::error::Error;
use crate::format::{FRAME_HEADER_BYTES, SEGMENT_HEADER_BYTES, Segment, frame_bytes};
use crate::log::Log;

const SEGMENT_BYTES: usize = 384;
const HEADER: usize = FRAME_HEADER_BYTES as usize;

fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn store(bytes: &mut [u8], at: usize, number: u32) {
    bytes[at..at + 4].copy_from_slice(&number.to_le_bytes());
}

/// Makes a segment's length, positions and checksums agree with the rest of it, up to the first
/// frame whose session is 0. Returns its name.
fn seal(file: &mut Vec<u8>) -> String {
    file.resize(SEGMENT_BYTES, 0);
    let length = (number::<4>(file, 12) as usize).clamp(64, 4 * SEGMENT_BYTES);
    file.resize(length.next_multiple_of(SECTOR_BYTES), 0);
    let (length, start, salt) = (file.len(), number::<8>(file, 24), number::<4>(file, 40) as u32);
    store(file, 12, length as u32);
    let checksum = crc32c(&file[..44]);
    store(file, 44, checksum);
    let (mut at, mut previous) = (SEGMENT_HEADER_BYTES as usize, salt);
    while let Some(frame) =
        file.get_mut(at..).filter(|rest| rest.len() >= HEADER && number::<4>(rest, 24) != 0)
    {
        let position = start.wrapping_add(at as u64 - SEGMENT_HEADER_BYTES);
        let payload_bytes = number::<4>(frame, 36);
        let payload_checksum = frame[HEADER..].get(..payload_bytes as usize).map_or(0, crc32c);
        frame[..8].copy_from_slice(&position.to_le_bytes());
        store(frame, 28, previous);
        store(frame, 40, payload_checksum);
        previous = crc32c_append(salt, &frame[..44]);
        store(frame, 44, previous);
        at += frame_bytes(payload_bytes) as usize;
    }
    Segment::file_name(start)
}

/// A log that opens must go on working: a server that failed later would start and fail for ever.
fn recover(input: &[u8]) -> bool {
    let mut disk = Simulated::default();
    for mut file in input.chunks(SEGMENT_BYTES).map(Vec::from) {
        let name = seal(&mut file);
        disk.remove(&name).unwrap();
        disk.allocate(&name, file.len() as u64).unwrap();
        disk.tamper(&name, |bytes| *bytes = file);
    }
    let open = |seed| Log::open(disk.clone(), SEGMENT_BYTES as u32, seed, None);
    let mut log = match open(1) {
        Err(Error::Damaged { .. } | Error::Version { .. }) => return false,
        log => log.unwrap(),
    };
    let before = [data(&mut log, "fs"), data(&mut log, "tm")];
    force(&mut log, key("newcomer", 1), &[1; SEGMENT_BYTES]);
    let mut log = open(2).unwrap();
    assert_eq!(data(&mut log, "newcomer").last().unwrap(), &[1; SEGMENT_BYTES]);
    log.release(key("newcomer", 1)).unwrap();
    log.tidy().unwrap();
    let mut log = open(3).unwrap();
    assert_eq!([data(&mut log, "fs"), data(&mut log, "tm")], before);
    true
}

fn seeds() -> Vec<Vec<u8>> {
    let disk = Simulated::default();
    let mut log = Log::open(disk.clone(), SEGMENT_BYTES as u32, 7, None).unwrap();
    let whole = |name: String| disk.clone().read(&name, 0, SEGMENT_BYTES as u64).unwrap();
    let mut seeds = Vec::new();
    for (service, number, length) in [("tm", 1, 3), ("fs", 1, 20), ("fs", 2, 300), ("fs", 3, 0)] {
        force(&mut log, key(service, number), &vec![5; length]);
        seeds.push(segments(&disk).into_iter().flat_map(whole).collect());
        log.release(key("fs", number - 1)).unwrap();
        seeds.push(segments(&disk).into_iter().flat_map(whole).collect());
    }
    seeds
}

#[test]
fn fuzz_log() {
    txn_fuzzer::run("log", &seeds(), recover);
}
