import { expect } from 'chai';
import { readFileSync, writeFileSync } from 'node:fs';
import { systemClock } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { GuestModel } from './guest-model.js';
import { waitFor } from './processes.js';

/**
 * A guest on a cluster's disk that checks every read. It has one request in flight, since requests that are sent again
 * after a handover may land in any order, and the model needs to know the order.
 */
export class Load {
  random = new SeededRandom(Number(process.env.SEED ?? 1));
  model = new GuestModel(256 * KiB);

  static async create(cluster, id, name, directory = 'slow', pools = undefined) {
    const load = Object.assign(new Load(), { cluster, name, image: cluster.box.path(directory, `${name}.raw`) });
    writeFileSync(load.image, load.model.firstContents);
    await cluster.ask(id, { command: 'add', disk: name, image: load.image, knownRaw: true, pools });
    return load;
  }

  /** Checks the whole disk through an agent, then works there until `stop` or until the connection ends. */
  async startOn(id) {
    const client = await this.cluster.connect(id, this.name);
    expect(await this.model.checkRead(client)).to.equal(true);
    const copying = { ...client, write: (offset, data) => client.write(offset, Buffer.from(data)) };
    let isOver = false;
    const working = this.model.work(
      copying,
      { random: this.random, process: systemClock },
      Infinity,
      () => isOver || client.socket.destroyed,
      1,
    );
    working.catch(() => {});
    this.stop = async () => {
      isOver = true;
      await working;
      client.close();
    };
    await this.progress();
  }

  /** Waits until it has made some more changes. */
  async progress() {
    const target = this.model.changes.length + 15;
    await waitFor(`writes to ${this.name}`, () => this.model.changes.length >= target);
  }

  /** Stops, drains and checks the image. */
  async finish(id) {
    await this.stop();
    await this.cluster.ask(id, { command: 'drain', disk: this.name });
    this.model.checkComplete(readFileSync(this.image));
  }
}
