//! `blrcfs web`: a read-only page about every mounted volume. It asks the daemons as any user may, and so needs no
//! privilege and wakes no disk.

pub mod page;
pub mod server;
pub mod volumes;

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};

/// Serve a page that shows how the mounted volumes are
#[derive(Debug, clap::Args)]
#[command(
    after_help = "It also serves /status.json and /metrics. It changes nothing, shows no file names and has no password.

Examples:
  blrcfs web
  blrcfs web --listen 0.0.0.0:8437 --host nas.lan"
)]
pub struct WebArgs {
    /// An address and a port, or a port alone for loopback
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8437")]
    listen: String,
    /// A name that browsers may use for it, beside its address and `localhost`. May be repeated
    #[arg(long = "host", value_name = "NAME")]
    hosts: Vec<String>,
}

pub fn run(mut args: WebArgs) -> Result<()> {
    let given = args.listen.trim();
    let address = match given.trim_start_matches(':').parse::<u16>().ok().filter(|_| !given.starts_with("::")) {
        Some(port) => Some(SocketAddr::from(([127, 0, 0, 1], port))),
        None => given.to_socket_addrs().ok().and_then(|mut found| found.next()),
    };
    let address = address.with_context(|| format!("{given:?} is no address; give one such as 127.0.0.1:8437"))?;
    args.hosts.extend(["localhost".into(), given.into()]);
    server::serve(address, &args.hosts)
}
