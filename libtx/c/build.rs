//! Names the shared library by the version of its interface.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libtx.so.1");
}
