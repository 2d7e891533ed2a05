/**
 * A network of hosts around one router, each in a network namespace. No link leads to the machine's own network. A namespace
 * has no name and lasts as long as its processes, so a test that is killed leaves no setting behind.
 */
import { fileURLToPath } from 'node:url';

export const ROUTER = 'router';
/** The range that is set aside for tests of network devices. */
const PREFIX = '198.18.0';
const DELAY_LINE = fileURLToPath(new URL('delay-line.py', import.meta.url));
/** The router tries its rules in this order. */
const Rank = { cut: 10, delayed: 20, toDelay: 30, local: 40 };
/** Another user than root may set up a network only inside a user namespace. */
const IS_ROOT = process.getuid() === 0;

export class Network {
  /** The process that keeps each namespace alive. */
  #holders = {};
  #cuts = [];

  constructor(box) {
    this.box = box;
  }

  static async of(box, ids) {
    const network = new Network(box);
    await network.#hold(ROUTER, ['unshare', ...(IS_ROOT ? [] : ['--map-root-user']), '--net']);
    await network.#configure(
      ROUTER,
      'echo 1 >/proc/sys/net/ipv4/ip_forward',
      // The first rule takes in the packets for the router itself, and would do so in spite of a cut.
      `ip rule add pref ${Rank.local} lookup local`,
      'ip rule delete pref 0',
    );
    for (const id of ids) await network.#addHost(id);
    return network;
  }

  addressOf(id) {
    return `${PREFIX}.${Object.keys(this.#holders).indexOf(id) + 1}`;
  }

  /** The words that run a command in a host's namespace. The command keeps the process id, so signals reach it. */
  enter(id) {
    const user = IS_ROOT ? [] : ['--user', '--preserve-credentials'];
    return ['nsenter', `--target=${this.#holders[id].process.pid}`, '--net', ...user];
  }

  start(id, ...words) {
    const [command, ...args] = [...this.enter(id), ...words];
    return this.box.start(command, args);
  }

  must(id, ...words) {
    return this.box.must(...this.enter(id), ...words);
  }

  /** Drops the packets from one host to another, and tells neither. Without `from` or `to`, any host is meant. */
  async cut({ from, to }) {
    const [source, target] = [from, to].map((id) => (id ? this.addressOf(id) : 'all'));
    const rule = `pref ${Rank.cut} from ${source} to ${target} blackhole`;
    this.#cuts.push(rule);
    await this.#configure(ROUTER, `ip rule add ${rule}`);
  }

  async isolate(id) {
    await Promise.all([this.cut({ from: id }), this.cut({ to: id })]);
  }

  heal() {
    return this.#configure(ROUTER, ...this.#cuts.splice(0).map((rule) => `ip rule delete ${rule}`));
  }

  /** Holds each packet to a host for some time, which makes all its round trips that much longer. Call it once. */
  async delayTo(id, ms) {
    const line = this.start(ROUTER, 'python3', DELAY_LINE, 'line', String(ms));
    await line.until('it had a device', () => line.stdout.includes('ready'));
    await this.#configure(
      ROUTER,
      'ip link set line up',
      // Packets come out of the line with the addresses of other links.
      'echo 1 >/proc/sys/net/ipv4/conf/line/accept_local',
      'echo 0 | tee /proc/sys/net/ipv4/conf/all/rp_filter /proc/sys/net/ipv4/conf/line/rp_filter',
      'ip route add default dev line table 1',
      `ip rule add pref ${Rank.delayed} iif line lookup main`,
      `ip rule add pref ${Rank.toDelay} to ${this.addressOf(id)} lookup 1`,
    );
  }

  async #addHost(id) {
    await this.#hold(id, [...this.enter(ROUTER), 'unshare', '--net']);
    const [address, router, link] = [this.addressOf(id), this.addressOf(ROUTER), `to-${id}`];
    await this.#configure(
      ROUTER,
      `ip link add name ${link} type veth peer name eth0 netns ${this.#holders[id].process.pid}`,
      `ip address add ${router} peer ${address} dev ${link}`,
      `ip link set ${link} up`,
    );
    await this.#configure(
      id,
      `ip address add ${address} peer ${router} dev eth0`,
      'ip link set eth0 up',
      `ip route add default via ${router}`,
    );
  }

  /** The holder ends with its input, and so with this process at the latest. */
  async #hold(id, [command, ...args]) {
    const words = [...args, 'sh', '-c', 'echo ready; exec cat'];
    const holder = this.box.start(command, words, { stdio: 'pipe' });
    // Until then the process is still in the namespace of its parent, which must not be configured in its place.
    await holder.until('it had a namespace', () => holder.stdout.includes('ready'));
    this.#holders[id] = holder;
    await this.#configure(id, 'ip link set lo up');
  }

  #configure(id, ...lines) {
    return this.must(id, 'sh', '-ec', ['PATH=$PATH:/usr/sbin:/sbin', ...lines].join('\n'));
  }
}
