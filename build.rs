//! Compiles the shared objects that the `txn` program embeds: one for bash, and one for make.

use std::env;
use std::path::PathBuf;

fn main() {
    for (source, name) in [("shell/builtin.c", "builtin.so"), ("tools/make/shim.c", "shim.so")] {
        println!("cargo::rerun-if-changed={source}");
        let output = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it")).join(name);
        let mut build = cc::Build::new();
        build.std("c11").opt_level(2).debug(false).pic(true);
        build.warnings(true).extra_warnings(true).warnings_into_errors(true);
        let mut compiler = build.get_compiler().to_command();
        compiler
            .args(["-Wshadow", "-Wstrict-prototypes", "-shared", source, "-ldl", "-o"])
            .arg(output);
        let status = compiler.status().expect("building txn needs a C compiler");
        assert!(status.success(), "{source} does not compile");
    }
}
