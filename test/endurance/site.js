import { existsSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ForebayError } from '../../src/util/errors.js';
import { Cluster, places, startRedis } from '../support/cluster.js';
import { Sandbox } from '../support/processes.js';

export const HOSTS = ['a', 'b', 'c'];
/** It is paused like the others but never restarted, so that a leak has the whole run to show. */
export const SURVIVOR = 'a';
export const POOLS = ['ssd1', 'ssd2', 'ssd3'];
export const DATASTORES = ['slow1', 'slow2'];
const PROBE = fileURLToPath(new URL('probe.cjs', import.meta.url));

/** The processes and mounts of a run. */
export class Site {
  box = new Sandbox();
  mounts = {};
  /** Every agent that was ever started, with its `id`. */
  lives = [];

  constructor(run) {
    this.run = run;
    this.box.env.NODE_OPTIONS = `--require ${JSON.stringify(PROBE)}`;
    this.box.env.PATH += ':/usr/sbin:/sbin';
    // Deferred first so that it runs last, when all is stopped and unmounted.
    this.box.defer(() => this.#keepEvidence());
  }

  async start() {
    const { box } = this;
    for (const name of [...POOLS, ...DATASTORES])
      this.mounts[name] = await box.mountSmall(name, POOLS.includes(name) ? '256M' : '768M');
    this.redis = await startRedis(box);
    this.cluster = new Cluster(box, {
      redis: this.redis.url,
      pools: places({ capacity: '128M' }, ...POOLS),
      datastores: places({}, ...DATASTORES),
      copies: 2,
      // Smaller than a disk, so that it must evict.
      cache: { size: '8M' },
      destage: { window: '10s' },
    });
    await this.run.all(HOSTS.map((id) => this.launch(id)));
    await this.cluster.start();
  }

  async launch(id) {
    // With a TCP address, the others forward to it as they would between machines.
    const launching = this.cluster.launch(id, '--listen', '127.0.0.1:0');
    this.lives.push(Object.assign(this.watch(`agent ${id}`, this.cluster.agents[id]), { id }));
    await launching;
  }

  /** Fails the run if this process ends without `stop`. */
  watch(what, child) {
    child.ended.then(({ status, stderr }) => {
      if (!child.isStopped && !this.isClosing)
        this.run.fail(new Error(`${what} ended by itself with ${status}:\n${stderr.slice(-1500)}`));
    });
    return child;
  }

  stop(id, signal) {
    const agent = Object.assign(this.cluster.agents[id], { isStopped: true });
    return this.run.within(`agent ${id} to end on ${signal}`, () => agent.stop(signal));
  }

  socketOf(id) {
    return this.box.path(`${id}.sock`);
  }

  /** Any command may be refused or cut short while faults strike. It then gives undefined, and else its `result`. */
  async ask(id, request) {
    const what = `${JSON.stringify(request)} at ${id}`;
    try {
      const result = await this.run.within(what, () => this.cluster.ask(id, request));
      if (!/^(status|list)/.test(request.command)) this.run.say(`done: ${what}`);
      return { result };
    } catch (error) {
      if (!(error instanceof ForebayError)) throw error;
      this.run.note('commands refused', `${what}: ${error.message}`);
    }
  }

  async disk(id, name) {
    return (await this.ask(id, { command: 'status' }))?.result.disks.find((disk) => disk.name === name);
  }

  /** @param evidence a directory for the logs and the storage, if they are to be kept */
  async close(evidence) {
    Object.assign(this, { evidence, isClosing: true });
    // Whether frozen or not, since Ctrl-C may have hit fsfreeze itself. Until then, no waiting agent can be killed.
    for (const [name, mount] of Object.entries(this.mounts)) {
      await mount.thaw().catch(() => {});
      await this.box.asRoot('fsfreeze', '--unfreeze', this.box.path(name)).catch(() => {});
    }
    await this.box.close();
  }

  #keepEvidence() {
    if (!this.evidence) return;
    const to = (name) => join(this.evidence, name);
    writeFileSync(to('events.log'), `${this.run.events.join('\n')}\n`);
    for (const { id, stdout, stderr } of this.lives) {
      writeFileSync(to(`${id}.log`), stderr, { flag: 'a' });
      writeFileSync(to(`${id}.samples`), stdout, { flag: 'a' });
    }
    const stored = ['catalog', ...Object.keys(this.mounts).map((name) => `${name}.ext4`)];
    for (const name of stored) if (existsSync(this.box.path(name))) renameSync(this.box.path(name), to(name));
  }
}
