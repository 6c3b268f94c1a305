//! Compiles the bash builtin into a shared object, which the `txn` program embeds.

use std::env;
use std::path::PathBuf;

const SOURCE: &str = "shell/builtin.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let output = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it")).join("builtin.so");
    let mut build = cc::Build::new();
    build.std("c11").opt_level(2).debug(false).pic(true);
    build.warnings(true).extra_warnings(true).warnings_into_errors(true);
    let mut compiler = build.get_compiler().to_command();
    compiler.args(["-Wshadow", "-Wstrict-prototypes", "-shared", SOURCE, "-o"]).arg(output);
    let status = compiler.status().expect("building txn needs a C compiler");
    assert!(status.success(), "{SOURCE} does not compile");
}
