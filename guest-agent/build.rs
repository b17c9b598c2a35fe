//! Every VM keeps the agent in memory, so the linker folds its identical functions.

fn main() {
    println!("cargo::rustc-link-arg-bins=-Wl,--icf=all");
}
