//! The status page, in headless Chromium and over bare HTTP. Set `SCREENSHOTS` to a directory to keep pictures.

#[path = "web/browser.rs"]
mod browser;
mod common;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use browser::Browser;
use common::{MIB, Run, Scratch, blrcfs, random_bytes, wait_for};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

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
}

impl Drop for Web {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

/// The page in one tab, which is never reloaded. Other tests' volumes are on it too.
struct Tab {
    browser: Browser,
    web: Web,
}

impl Tab {
    fn open(scratch: &Scratch) -> Tab {
        let web = Web::start();
        Tab { browser: Browser::open(&scratch.home, &format!("http://{}/", web.address)), web }
    }

    /// Evaluates a script in which `it` is the volume's part of the page.
    fn ask(&mut self, volume: &Scratch, script: &str) -> Value {
        let name = json!(volume.mnt.to_str().unwrap());
        let find = format!("[...document.querySelectorAll('h1')].find(it => it.textContent == {name})?.parentNode");
        self.browser.evaluate(&format!("(it => it && ({script}))({find})"))
    }

    /// What can be seen of the volume, once that includes `words`.
    #[track_caller]
    fn look(&mut self, volume: &Scratch, words: &str) -> String {
        let mut text = String::new();
        wait_for(words, || {
            text = self.ask(volume, "it.innerText").as_str().unwrap_or_default().to_owned();
            text.contains(words)
        });
        for scheme in ["dark", "light"] {
            let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
            self.browser.call("Emulation.setEmulatedMedia", json!({ "features": features }));
            let worst = self.browser.evaluate(include_str!("web/contrast.js"));
            assert!(worst["ratio"].as_f64().unwrap() >= 4.5, "{scheme}: {worst}");
        }
        self.browser.keep_picture(words);
        text
    }

    fn looks(&mut self, volume: &Scratch) -> Value {
        self.ask(volume, "it.querySelector('.banner').className + ' ' + it.querySelector('.sign').textContent")
    }

    fn place(&mut self, volume: &Scratch) -> u64 {
        self.ask(volume, "[...it.parentNode.children].indexOf(it)").as_u64().unwrap()
    }

    /// Returns once the page has been fetched twice more.
    fn await_updates(&mut self) {
        let mut fetches = || self.browser.evaluate("performance.getEntriesByType('resource').length").as_u64();
        let before = fetches().unwrap();
        wait_for("two updates", || fetches().unwrap() >= before + 2);
    }
}

#[test]
fn the_page_follows_a_volume_from_health_to_failure_while_text_is_selected() {
    let volume = Scratch::on_loops(4, 96);
    volume.init(&["--tolerate", "2"]);
    volume.mount(&["-o", "rebuild_rate=100K,snapshots=3 daily"]);
    volume.write("private-name", &random_bytes(1, 4 * MIB));
    blrcfs("snapshot").arg("create").arg(&volume.mnt).arg("<img src=x>").exits(0);
    volume.shell("fallocate -l 2M reserved").exits(0);
    let mut tab = Tab::open(&volume);
    let text = tab.look(&volume, "Healthy");
    assert!(["<img src=x>", "3 daily", "Reserved", "nothing is needed"].iter().all(|it| text.contains(it)), "{text}");
    assert_eq!(tab.looks(&volume), "banner good ✓");
    tab.ask(&volume, "getSelection().selectAllChildren(it.querySelector('.command code'))");
    volume.shell("chmod 700 .blrcfs/snapshots").exits(0);
    assert!(!tab.look(&volume, "(private)").contains("<img") && !tab.web.get("/status.json").contains("<img"));

    volume.leave_free(0);
    assert!(!tab.look(&volume, "it is full").contains("nothing is needed"));
    assert_eq!(tab.looks(&volume), "banner warn !");
    std::fs::remove_file(volume.mnt.join("filler")).unwrap();
    tab.ask(&volume, "getSelection().selectAllChildren(it.querySelector('h1'))");
    let pull = |disk: usize| Command::new("umount").arg("-l").arg(&volume.disks[disk]).exits(0);
    pull(0);
    assert!(tab.look(&volume, "Degraded").contains("blrcfs replace"));
    assert_eq!(tab.looks(&volume), "banner warn !");
    pull(1);
    tab.look(&volume, "one more lost disk");
    assert_eq!(tab.looks(&volume), "banner bad !!");
    pull(2);
    assert!(!tab.look(&volume, "Failed").contains("private-name"));
    assert!(!tab.web.get("/status.json").contains("private-name"));
    assert!(!tab.browser.evaluate("getSelection().isCollapsed").as_bool().unwrap());
}

#[test]
fn no_good_news_outlives_its_daemon_or_the_server() {
    let [crashed, unmounted, weak] = [(); 3].map(|()| Scratch::new(3));
    for volume in [&crashed, &unmounted, &weak] {
        volume.init(&[]);
        volume.mount(&["-o", "rebuild_rate=100K"]);
    }
    let mut tab = Tab::open(&weak);
    let is_free_of_good_news = |text: String| ["ealthy", "✓", "nothing is"].iter().all(|it| !text.contains(it));
    tab.look(&crashed, "Healthy");
    tab.browser.evaluate("getSelection().selectAllChildren(document.body)");
    crashed.signal(Signal::SIGSTOP);
    assert!(is_free_of_good_news(tab.look(&crashed, "stopped answering")));
    crashed.crash();
    // As systemd does.
    crashed.command("unmount").arg("--if-dead").exits(0);
    unmounted.unmount();
    weak.take_away(2);
    weak.wait_for_state("degraded");
    weak.write("more", &random_bytes(2, 8 * MIB));
    weak.bring_back(2);
    assert!(is_free_of_good_news(tab.look(&crashed, "the daemon died")));
    assert!(is_free_of_good_news(tab.look(&unmounted, "Unmounted")));
    tab.look(&weak, "Rebuild");
    assert!(tab.place(&crashed) < tab.place(&weak) && tab.place(&weak) < tab.place(&unmounted));

    tab.web.server.kill().unwrap();
    wait_for("a warning", || tab.browser.evaluate("document.body.className") == "cut-off");
    let text = tab.browser.evaluate("document.body.innerText").as_str().unwrap().to_owned();
    assert!(text.contains("No answer from the server") && !text.contains('✓'), "{text}");
}

#[test]
fn the_command_is_copied_by_keyboard_and_works_for_any_name() {
    let mut volume = Scratch::new(2);
    volume.mnt = volume.home.join("it's  a $(pool) <b>\u{a0}!");
    std::fs::create_dir(&volume.mnt).unwrap();
    volume.init(&[]);
    volume.mount(&["-o", "low_space=0"]);
    volume.take_away(1);
    let mut tab = Tab::open(&volume);
    tab.look(&volume, "blrcfs replace");
    // From the start of its part of the page, the button is the first stop.
    tab.ask(&volume, "it.tabIndex = -1, it.focus()");
    tab.browser.press("Tab", 9, "");
    tab.browser.press("Enter", 13, "\r");
    let command = tab.browser.evaluate("navigator.clipboard.readText()");
    let script = format!("blrcfs() {{ printf '%s\\n' \"$@\"; }}; {}", command.as_str().unwrap());
    let words = Command::new("sh").args(["-c", &script]).exits(0).out;
    assert_eq!(words, format!("replace\n{}\n1\nNEW_DIR\n", volume.mnt.display()));

    // Only a change of some volume's verdict is announced.
    tab.browser.evaluate(include_str!("web/announcements.js"));
    tab.await_updates();
    assert_eq!(tab.browser.evaluate("repeats"), json!([]));
    assert_eq!(tab.browser.evaluate("document.activeElement.tagName"), "BUTTON");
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
