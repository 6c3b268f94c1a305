//! What the workloads read. It is generated, and the same each time.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

pub const CROWDED: &str = "crowded";

/// Numbers that look random.
fn noise(seed: usize) -> usize {
    ((seed as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize
}

fn text(bytes: usize, seed: usize) -> String {
    let mut text = String::new();
    while text.len() < bytes {
        writeln!(text, "word {} and another, {}", noise(seed + text.len()), text.len()).unwrap();
    }
    text[..bytes].into()
}

pub fn make(root: &Path) -> io::Result<()> {
    fs::write(root.join("256k"), text(256 << 10, 0))?;
    fs::write(root.join("large"), text(1 << 20, 1).repeat(256))?;
    for number in 0..3000 {
        let directory = root.join(format!("tree/{}/{}", number / 100, number / 10));
        fs::create_dir_all(&directory)?;
        // From 512 bytes to 64 KiB, and as many small ones as a source tree has.
        let bytes = (512 << (noise(number) % 7)) * (100 + noise(2 * number) % 100) / 100;
        fs::write(directory.join(format!("{number}.txt")), text(bytes, number))?;
    }
    assert!(
        Command::new("tar").args(["cf", "tree.tar", "tree"]).current_dir(root).status()?.success()
    );
    fs::create_dir(root.join("sources"))?;
    for number in 0..30 {
        fs::write(root.join(format!("sources/{number}.h")), format!("#define BIAS {number}\n"))?;
        fs::write(root.join(format!("sources/{number}.c")), source(number))?;
    }
    Ok(())
}

fn source(number: usize) -> String {
    let mut source = format!("#include <stdio.h>\n#include <string.h>\n#include \"{number}.h\"\n");
    for function in 0..60 {
        let [scale, limit] = [1, 2].map(|part| 3 + noise(number * 1000 + function * 3 + part) % 97);
        writeln!(
            source,
            "int step_{number}_{function}(char *text, int count) {{
    int sum = BIAS;
    for (int at = 0; at < count; at++) {{
        sum += text[at] % {scale} ? text[at] * {limit} : (int)strlen(text + at);
        if (sum > {limit} * count) printf(\"%d %s\\n\", sum /= {scale}, text);
    }}
    return sum;
}}"
        )
        .unwrap();
    }
    source
}

/// The names are links, which are quicker to make and to remove than files.
pub fn make_crowded(root: &Path) -> io::Result<()> {
    const LINKS: usize = 50_000;
    fs::create_dir(root.join(CROWDED))?;
    let path = |number: usize| root.join(format!("{CROWDED}/{number}"));
    (0..1_000_000).try_for_each(|number| match number % LINKS {
        0 => fs::write(path(number), ""),
        other => fs::hard_link(path(number - other), path(number)),
    })
}
