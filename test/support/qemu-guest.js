/** A guest that uses a cluster's disk through QEMU's own client, and knows what each block may hold. */
import { readFileSync } from 'node:fs';
import { KiB } from '../../src/util/units.js';
import { waitFor } from './processes.js';

const BLOCK_BYTES = 16 * KiB;
const BLOCKS = 256;
export const GUEST_BYTES = BLOCKS * BLOCK_BYTES;
/** The guest never writes this block, and expects zeroes in it. */
export const SPARE_BLOCK = BLOCKS - 1;
const PROMPT = 'qemu-io> ';

/** One connection, with one request at a time. It never reconnects, so each failure shows. */
export class QemuClient {
  static async connect(box, uri) {
    const client = new QemuClient();
    client.child = box.start('qemu-io', ['-f', 'raw', uri], { stdio: 'pipe' });
    client.child.process.stdin.on('error', () => {});
    await client.#answer();
    return client;
  }

  /** Gives whether the write was acknowledged. */
  async write(block, value) {
    return (await this.#ask('write', block, value)).startsWith('wrote');
  }

  /** Gives whether the read was answered, and fails if the answer is wrong. */
  async read(block, value) {
    const answer = await this.#ask('read', block, value);
    if (answer.includes('verification failed')) throw new Error(`block ${block} does not hold ${value}`);
    return !answer.includes('failed');
  }

  close() {
    return this.child.kill();
  }

  #ask(command, block, value) {
    this.child.process.stdin.write(`${command} -P ${value} ${block * BLOCK_BYTES} ${BLOCK_BYTES}\n`);
    return this.#answer();
  }

  async #answer() {
    const { child } = this;
    await child.until('it answered', () => child.stdout.endsWith(PROMPT));
    const answer = child.stdout;
    child.stdout = '';
    return answer;
  }
}

export class QemuGuest {
  acknowledged = 0;
  /** The bytes that may fill each block. There are two after a write that was not acknowledged. */
  #allowed = Array.from({ length: BLOCKS }, () => [0]);
  #sent = 0;

  /** The disk must be new, and have `GUEST_BYTES`. */
  constructor(cluster, name) {
    Object.assign(this, { cluster, name });
  }

  /** Checks the whole disk through an agent, and then works there until `stop`, or until a request fails. */
  async startOn(id) {
    await this.check(id);
    const client = await this.connect(id);
    this.isStopping = this.hasEnded = false;
    this.working = this.#work(client).finally(() => ((this.hasEnded = true), client.close()));
    this.working.catch(() => {});
    await this.progress();
  }

  connect(id) {
    return QemuClient.connect(this.cluster.box, this.cluster.uri(id, this.name));
  }

  /** Waits for more acknowledged writes, and fails if any request has failed. */
  async progress(writes = 20) {
    const target = this.acknowledged + writes;
    await waitFor(`writes to ${this.name}`, () => this.hasEnded || this.acknowledged >= target);
    if (this.hasEnded) await this.stop();
  }

  /** Fails if any request has failed. */
  async stop() {
    this.isStopping = true;
    if (!(await this.working)) throw new Error(`a request to ${this.name} failed`);
  }

  /** For a guest whose host has died. */
  async untilFailed() {
    await this.working;
  }

  /** Reads the whole disk through an agent. A write that was in doubt must stay as it is found now. */
  async check(id) {
    const { box } = this.cluster;
    await box.must('qemu-img', 'convert', '-f', 'raw', this.cluster.uri(id, this.name), `${this.name}.seen`);
    this.#compare(readFileSync(box.path(`${this.name}.seen`)));
  }

  /** Stops, checks the disk, drains it and checks the image. */
  async finish(id) {
    await this.stop();
    await this.check(id);
    await this.cluster.ask(id, { command: 'drain', disk: this.name });
    this.#compare(readFileSync(this.cluster.box.path('slow', `${this.name}.raw`)));
  }

  #compare(bytes) {
    this.#allowed = this.#allowed.map((values, block) => {
      const found = bytes.subarray(block * BLOCK_BYTES, (block + 1) * BLOCK_BYTES);
      if (values.some((value) => found.equals(Buffer.alloc(BLOCK_BYTES, value)))) return [found[0]];
      throw new Error(
        `block ${block} of ${this.name} begins with ${found[0]}, and should be all ${values.join(' or ')}`,
      );
    });
  }

  /** Gives whether all requests succeeded. Some blocks are written again and again, and the others only seldom. */
  async #work(client) {
    while (!this.isStopping) {
      const count = this.#sent++;
      const [block, value] = [count % 2 ? count % 8 : (count / 2) % SPARE_BLOCK, 1 + (count % 255)];
      this.#allowed[block].push(value);
      if (!(await client.write(block, value))) return false;
      this.#allowed[block] = [value];
      this.acknowledged++;
      const other = ((count * 37) % 251) % (count + 1);
      if (!(await client.read(other, this.#allowed[other][0]))) return false;
    }
    return true;
  }
}
