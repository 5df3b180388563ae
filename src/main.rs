fn main() -> std::process::ExitCode {
    blrcfs::run()
}
