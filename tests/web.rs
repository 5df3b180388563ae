//! The status page, in headless Chromium and over bare HTTP. Set `SCREENSHOTS` to a directory to keep pictures.

mod common;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use common::{MIB, Run, Scratch, blrcfs, random_bytes, wait_for};
use nix::sys::signal::Signal;

struct Web {
    server: Child,
    address: String,
}

impl Web {
    fn start() -> Web {
        let mut command = blrcfs("web");
        let mut server = command.args(["--listen", "0", "--host", "NAS.lan"]).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(server.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
        Web { server, address: line.split('/').nth(2).unwrap().to_owned() }
    }

    fn send(&self, request: &str) -> String {
        let (mut stream, mut reply) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        // A refusal may come before the whole request has been taken.
        let _ = stream.write_all(request.as_bytes());
        let ended = stream.read_to_string(&mut reply);
        assert!(!ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock), "it never hung up");
        reply
    }

    fn get(&self, path: &str) -> String {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address))
    }

    /// What Chromium shows of the volume, once the server has caught up with `words`.
    fn look(&self, volume: &Scratch, words: &str) -> String {
        let mountpoint = format!("<h1>{}</h1>", volume.mnt.display());
        let part = |page: String| Some(page.split_once(&mountpoint)?.1.split("</article>").next()?.to_owned());
        wait_for(words, || part(self.get("/")).is_some_and(|part| part.contains(words)));
        let mut chromium = Command::new("chromium");
        // Its sandbox refuses to start as root.
        chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        chromium.args(["--headless", "--disable-gpu", "--disable-background-networking", "--no-proxy-server"]);
        chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        chromium.arg(format!("--user-data-dir={}/chromium", volume.home.display())).arg("--window-size=1100,1100");
        let picture = std::env::var_os("SCREENSHOTS").map(|dir| PathBuf::from(dir).join(format!("{words}.png")));
        chromium.args(picture.map(|path| format!("--screenshot={}", path.display())));
        let shown = part(chromium.arg("--dump-dom").arg(format!("http://{}/", self.address)).exits(0).out).unwrap();
        assert!(shown.contains(words), "{shown}");
        shown
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

#[test]
fn the_page_follows_a_volume_from_health_to_failure() {
    let (volume, web) = (Scratch::new(8), Web::start());
    volume.init(&[]);
    volume.mount(&["-o", "rebuild_rate=100K"]);
    volume.write("private-name", &random_bytes(1, 4 * MIB));
    blrcfs("snapshot").arg("create").arg(&volume.mnt).arg("<img src=x>").exits(0);
    assert!(web.look(&volume, "Healthy").contains("&lt;img src=x&gt;"));
    volume.take_away(2);
    volume.wait_for_state("degraded");
    assert!(web.look(&volume, "Degraded").contains("blrcfs replace"));
    volume.write("more", &random_bytes(2, 40 * MIB));
    volume.bring_back(2);
    assert!(web.look(&volume, "Rebuild").contains("<progress"));
    (0..6).for_each(|disk| volume.take_away(disk));
    volume.wait_for_state("failed");
    assert!(!web.look(&volume, "Failed").contains("private-name"));
    assert!(!web.get("/status.json").contains("private-name"));
    volume.signal(Signal::SIGSTOP);
    web.look(&volume, "No answer");
    volume.crash();
}

#[test]
fn only_plain_requests_for_its_own_name_are_answered() {
    let (volume, web) = (Scratch::mounted(2), Web::start());
    let id = volume.status()["volume"].as_str().unwrap().to_owned();
    assert!(web.get("/status.json").contains(&id) && web.get("/metrics").contains(&id));
    let code = |request: &str| web.send(&format!("{request}\r\n\r\n")).split(' ').nth(1).unwrap_or("none").to_owned();
    assert_eq!(code("HEAD / HTTP/1.1\r\nHost: nas.LAN:80"), "200");
    assert_eq!(code("GET / HTTP/1.1\r\nHost: example.invalid"), "403");
    assert_eq!(code("GET / HTTP/1.0"), "403");
    assert_eq!(code("POST / HTTP/1.1\r\nHost: localhost"), "405");
    assert_eq!(code("GET /../page.css HTTP/1.1\r\nHost: localhost"), "404");
    assert_ne!(code(&format!("GET / HTTP/1.1\r\nHost: localhost\r\nLong: {}", "x".repeat(100_000))), "200");
    assert!(!web.send("GET / HTTP/1.1\r\nHost: loc").contains("200 OK"));
    blrcfs("web").args(["--listen", &web.address]).exits(1).says("--listen");
}
