//! Generates the wire types. `protox` compiles the `.proto` files, so nobody needs `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=protos");
    let files = ["record", "world", "group", "holder", "directory", "stored"];
    let descriptors = protox::compile(files.map(|file| format!("{file}.proto")), ["protos"])?;
    tonic_prost_build::configure().build_transport(false).bytes(".").btree_map(".").compile_fds(descriptors)?;
    Ok(())
}
