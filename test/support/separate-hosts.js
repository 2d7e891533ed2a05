/**
 * A cluster whose hosts each have an SSD and an address of their own, and share only the catalog and the datastore. Guests and
 * commands reach each agent at its Unix sockets, as programs on that host would. The tests and the benchmark share this.
 */
import { mkdirSync, rmSync } from 'node:fs';
import { Cluster } from './cluster.js';
import { Network, ROUTER } from './network.js';
import { waitFor } from './processes.js';
import { Authority } from './tls.js';

export const NBD_PORT = 10809;
/** Puts one host's drive at the pool's path, hides all the drives, and runs the rest of its arguments. */
const MOUNT_DRIVE = 'mount --bind "drives/$0" nvme && mount -t tmpfs hidden drives && exec "$@"';

export class SeparateHosts extends Cluster {
  /**
   * Starts a Redis on the router, and an agent on each host.
   * @param options `tls` gives each agent certificates for its id. `driveSize` makes each drive a file system, which is then
   *   in `drives`. The rest goes into the configuration.
   */
  static async of(box, ids, { tls = false, driveSize, capacity = '128M', ...settings } = {}) {
    const network = await Network.of(box, ids);
    const hosts = new SeparateHosts(box, {
      redis: `redis://${network.addressOf(ROUTER)}`,
      pools: { nvme: { path: 'nvme', capacity, local: true } },
      copies: 2,
      ...settings,
    });
    Object.assign(hosts, { network, drives: {}, authority: tls ? await Authority.create(box) : undefined });
    for (const name of ['nvme', 'drives']) mkdirSync(box.path(name));
    for (const id of ids) {
      if (driveSize) hosts.drives[id] = await box.mountSmall(`drives/${id}`, driveSize);
      else mkdirSync(box.path('drives', id));
      await hosts.authority?.issue(`tls/${id}`, 'server', `/CN=${id}`, `IP:${network.addressOf(id)}`);
      await hosts.authority?.issue(`tls/${id}`, 'client', `/CN=${id}`);
    }
    const redis = (hosts.redis = network.start(ROUTER, 'redis-server', '--save', '', '--protected-mode', 'no'));
    await redis.until('it was ready', () => redis.stdout.includes('Ready to accept'));
    await hosts.start(...ids);
    return hosts;
  }

  /** Starts a program that sees what the host sees. */
  startOn(id, ...words) {
    return this.network.start(id, 'unshare', '--mount', 'sh', '-c', MOUNT_DRIVE, id, ...words);
  }

  async launch(id) {
    const agent = this.startOn(
      id,
      ...[this.box.program, 'agent', '--config', this.file, '--host-id', id, '--admin', `unix:${id}.admin`],
      ...['--listen', `unix:${id}.sock`, '--listen', `${this.network.addressOf(id)}:${NBD_PORT}`],
      ...(this.authority ? ['--tls-certificates', `tls/${id}`] : ['--insecure']),
    );
    this.agents[id] = agent;
    await agent.until('it served', () => agent.stdout.includes('Serving'));
    return agent;
  }

  /** Creates a disk whose log has its replicas on these hosts. The first one owns it. */
  async createOn(ids, disk, sizeBytes) {
    const pools = ids.map((id) => `nvme@${id}`);
    await this.create(ids[0], disk, sizeBytes);
    for (const command of ['moveLog', 'awaitMove']) await this.ask(ids[0], { command, disk, pools });
  }

  /**
   * Waits until a host serves the disk in write-back, with two whole replicas and no other. It gives their hosts.
   * @param holders hosts that must be among those
   */
  untilWhole(name, owner, holders = [owner]) {
    return waitFor(`host ${owner} to have whole replicas of ${name} on ${holders}`, async () => {
      const disk = (await this.ask(owner, { command: 'ownDisks' })).find((it) => it.name === name);
      const found = disk?.replicas?.map(({ host, state }) => state === 'whole' && host) ?? [];
      const isWhole = found.length === 2 && found.every(Boolean) && holders.every((id) => found.includes(id));
      return isWhole && disk.mode === 'write-back' && !disk.moving && found;
    });
  }

  /** Ends a host as a power cut would, so that no connection is closed or refused. It stays cut off until `network.heal`. */
  async silence(id) {
    await this.network.isolate(id);
    await this.agents[id].kill();
  }

  /** Silences a host, and leaves it an empty drive. */
  async destroy(id) {
    await this.silence(id);
    this.wipe(id);
  }

  wipe(id) {
    rmSync(this.box.path('drives', id), { recursive: true });
    mkdirSync(this.box.path('drives', id));
  }

  /** Fails every further call on a host's drive, and drops what was not synced. It needs `driveSize`. */
  shutDownDrive(id) {
    return this.box.asRoot('xfs_io', '-x', '-c', 'shutdown', `drives/${id}`);
  }
}
