//! Generates the message that carries the runtime's options.

fn main() {
    println!("cargo::rerun-if-changed=protos");
    protobuf_codegen::Codegen::new()
        .pure()
        .include("protos")
        .input("protos/runtime_options.proto")
        .cargo_out_dir("protos")
        .run_from_script();
}
