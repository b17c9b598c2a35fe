//! Generates the supervisor's ttrpc client and server.

use ttrpc_codegen::{Codegen, Customize, ProtobufCustomize};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=protos");
    Codegen::new()
        .out_dir(std::env::var("OUT_DIR")?)
        .input("protos/supervisor.proto")
        .include("protos")
        .rust_protobuf()
        .customize(Customize {
            async_all: true,
            gen_mod: true,
            ..Default::default()
        })
        .rust_protobuf_customize(ProtobufCustomize::default().gen_mod_rs(true))
        .run()?;
    Ok(())
}
