/**
 * Stops a real process in the middle of a batch, with no timing. The process gets a limit on the size of its files, which
 * its log and its journal stay within. So the batch is committed, and its writes to the end of the image fail for ever.
 */
import { readFileSync } from 'node:fs';
import { adminClient } from '../../src/api/admin.js';
import { ignore } from '../../src/util/errors.js';
import { KiB } from '../../src/util/units.js';
import { DISK_BYTES, send } from '../system/formats-archive.js';
import { Cluster, places } from './cluster.js';
import { filesIn } from './files.js';
import { connectOnce } from './nbd.js';

const LIMIT_BYTES = DISK_BYTES - 128 * KiB;
const COMMIT_KIND = 7;

const SERVE_FLAGS = ['--staging-size', '2M', '--window', '24h', '--cache-policy', 'none', '--order', 'coalesce'];

export function journalsIn(directory) {
  return filesIn(directory).filter((path) => path.endsWith('.journal'));
}

/** A disk of `DISK_BYTES`, and the process that serves it. */
export class BatchedDisk {
  name = 'vm';
  /** All that the guest has sent. */
  changes = [];
  /** The first of `changes`, up to the end of the half-applied batch. */
  batch = undefined;

  static async serve(box, image, ...flags) {
    const server = await box.serve(
      image,
      ...SERVE_FLAGS,
      '--admin',
      'unix:a.admin',
      '--listen',
      'unix:a.sock',
      ...flags,
    );
    return Object.assign(new BatchedDisk(), { box, server, image: box.path(image) });
  }

  static async inCluster(box) {
    const cluster = batchingCluster(box);
    await cluster.start('a');
    await cluster.create('a', 'vm', DISK_BYTES);
    return Object.assign(new BatchedDisk(), { box, cluster, server: cluster.agents.a, image: box.path('slow/vm.raw') });
  }

  /**
   * Sends changes with a flush after each. They take turns at the two ends of the disk, and overlap the earlier ones. The
   * first lies within the limit, since a round may take it before the batch is planned.
   */
  async commit(count) {
    const client = await connectOnce(this.box.path('a.sock'), this.name);
    for (let at = 0; at < count; at++) {
      const number = this.changes.length;
      const kind = { 10: 'zero', 13: 'trim' }[at] ?? 'write';
      const offset = (at % 2) * LIMIT_BYTES + (number % 50) * KiB;
      const change = { kind, offset, length: 8 * KiB, label: `vm ${number}` };
      await send(client, change);
      await client.flush();
      this.changes.push(change);
    }
    client.close();
  }

  drain() {
    return adminClient({ path: this.box.path('a.admin') })({ command: 'drain', disk: this.name });
  }

  /** @param bytes a number, or `unlimited` */
  limitFiles(bytes) {
    return this.box.must('prlimit', `--pid=${this.server.process.pid}`, `--fsize=${bytes}:`);
  }

  /** Leaves the process stuck in a committed batch, with more writes staged behind that. */
  async halfApply() {
    await this.commit(20);
    this.batch = [...this.changes];
    await this.limitFiles(LIMIT_BYTES);
    this.drain().catch(ignore);
    await this.server.until('the batch was stuck', () => /EFBIG.*cannot destage/.test(this.server.stderr));
    [this.journal] = journalsIn(this.box.directory);
    if (!this.journal || readFileSync(this.journal).readUInt16BE(10) !== COMMIT_KIND)
      throw new Error(`no batch is committed:\n${this.server.stderr}`);
    await this.commit(3);
    return this;
  }

  async killInBatch() {
    await this.halfApply();
    await this.server.kill();
    return this;
  }
}

export function batchingCluster(box) {
  return new Cluster(box, {
    pools: places({ capacity: '2M', speed: '1GiB/s' }, 'ssd'),
    datastores: places({ speed: '1GiB/s' }, 'slow'),
    destage: { window: '24h', order: 'coalesce' },
    cache: { policy: 'none' },
  });
}
