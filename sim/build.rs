//! The `getrandom` crate looks its function up by name, so the program must export its own.

fn main() {
    println!("cargo::rustc-link-arg=-Wl,--export-dynamic-symbol=getrandom");
}
