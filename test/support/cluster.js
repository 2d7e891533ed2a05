/** Agents and Redis servers in a sandbox. The tests, the benchmark and the demo share this. */
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { adminClient } from '../../src/api/admin.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { connectOnce, quietEnvironment } from './nbd.js';
import { FOREBAY, waitFor } from './processes.js';

/** Linux picks ports for `listen(0)` and for outgoing connections from 32768 up, so it never hands out one of these. */
const PORTS = { first: 20_000, count: 10_000 };
let lastPortIndex = process.pid;

/** Gives the server, or `undefined` if the address is in use. */
async function tryListening(address) {
  const server = createServer().listen(address).unref();
  try {
    await once(server, 'listening');
    return server;
  } catch (error) {
    if (error.code !== 'EADDRINUSE') throw error;
  }
}

/**
 * A port that stays free until its server has started, and while that is down. Tests run in several processes, so each
 * claims its ports with abstract Unix sockets, which last until it ends.
 */
export async function freePort() {
  for (let tries = 0; tries < PORTS.count; tries++) {
    const port = PORTS.first + (++lastPortIndex % PORTS.count);
    if (!(await tryListening({ path: `\0forebay-test-port-${port}` }))) continue;
    const trial = await tryListening({ host: '127.0.0.1', port });
    if (!trial) continue;
    await once(trial.close(), 'close');
    return port;
  }
  throw new Error('no port is free');
}

/** @param settings lines of redis.conf, in which PORT stands for the port */
export async function startRedis(box, { port, settings = ['port PORT'], args = [] } = {}) {
  port ??= await freePort();
  const lines = ['bind 127.0.0.1', 'save ""', `dbfilename ${port}.rdb`, ...settings].filter(
    (line) => args.length === 0 || !/^(save|dbfilename)/.test(line),
  );
  writeFileSync(box.path(`${port}.conf`), lines.join('\n').replaceAll('PORT', port));
  const server = box.start('redis-server', [box.path(`${port}.conf`), ...args]);
  await server.until('it was ready', () => /Ready to accept|Sentinel ID/.test(server.stdout));
  const cli = (...words) => box.must('redis-cli', '-p', String(port), ...words);
  return Object.assign(server, { port, url: `redis://127.0.0.1:${port}`, cli });
}

/** Pools or datastores for a configuration, each in a directory of its name. */
export const places = (more, ...names) => Object.fromEntries(names.map((name) => [name, { path: name, ...more }]));

export class Cluster {
  agents = {};

  /** Without `redis` in the settings, it is one for a single host. */
  constructor(box, settings = {}) {
    this.box = box;
    this.config = {
      cluster: 'test',
      catalog: 'catalog',
      pools: { ssd: { path: 'ssd', capacity: '256M' } },
      datastores: { slow: { path: 'slow' } },
      destage: { window: '1h' },
      ...settings,
    };
    this.file = box.path(`${this.config.cluster}.json`);
    for (const { path } of Object.values(this.config.datastores))
      if (path) mkdirSync(box.path(path), { recursive: true });
    writeFileSync(this.file, JSON.stringify(this.config));
  }

  /** Starts a Redis and these agents. */
  static async of(box, ids, settings = {}) {
    const redis = await startRedis(box);
    const cluster = Object.assign(new Cluster(box, { redis: redis.url, ...settings }), { redis });
    await cluster.start(...ids);
    return cluster;
  }

  /** Returns once every running agent knows of all the others and of a coordinator. */
  async start(...ids) {
    await Promise.all(ids.map((id) => this.launch(id)));
    const running = Object.keys(this.agents).filter((id) => !this.agents[id].hasEnded);
    for (const id of running) {
      await this.until(
        id,
        'the cluster to form',
        ({ datastores, coordinator }) =>
          running.includes(coordinator) &&
          running.every((other) => datastores[0].hosts.some((host) => host.id === other)),
      );
    }
  }

  async launch(id, ...more) {
    const flags = ['--host-id', id, '--listen', `unix:${id}.sock`, '--admin', `unix:${id}.admin`, ...more];
    const agent = (this.agents[id] = this.box.start(this.box.program, ['agent', '--config', this.file, ...flags]));
    await agent.until('it served', () => agent.stdout.includes('Serving'));
    return agent;
  }

  signal(id, signal) {
    this.agents[id].process.kill(signal);
  }

  /** Sends a request straight to the admin socket, which is quicker than the command line. */
  ask(id, request) {
    return adminClient({ path: this.box.path(`${id}.admin`) })(request);
  }

  run(id, ...args) {
    return this.box.forebay(...args, '--admin', `unix:${id}.admin`);
  }

  must(id, ...args) {
    return this.box.must(FOREBAY, ...args, '--admin', `unix:${id}.admin`);
  }

  async json(id, ...args) {
    return JSON.parse(await this.must(id, ...args, '--json'));
  }

  status(id) {
    return this.ask(id, { command: 'status' });
  }

  until(id, what, probe) {
    return waitFor(what, async () => probe(await this.status(id)));
  }

  async disk(id, name) {
    return (await this.status(id)).disks.find((disk) => disk.name === name);
  }

  /** Waits until a host has the disk open. */
  untilOwned(name, id) {
    return waitFor(`host ${id} to own ${name}`, async () =>
      (await this.ask(id, { command: 'ownDisks' })).find((disk) => disk.name === name),
    );
  }

  async record(name) {
    return (await new Catalog(quietEnvironment, this.box.path(this.config.catalog, this.config.cluster)).read(name))
      .record;
  }

  /** The agent that is asked becomes the owner. */
  create(id, disk, sizeBytes = 16 * 2 ** 20, more = {}) {
    return this.ask(id, { command: 'create', disk, sizeBytes, ...more });
  }

  uri(id, name) {
    return this.box.uri(`${id}.sock`, name);
  }

  connect(id, name) {
    return connectOnce(this.box.path(`${id}.sock`), name);
  }

  qemuIo(id, name, ...commands) {
    return this.box.qemuIo(this.uri(id, name), ...commands);
  }
}
