import { MiB } from '../../src/util/units.js';
import { Connection } from './connection.js';
import { DISK_BYTES } from './guest.js';
import { mustBeOneCut, mustEqual } from './model.js';
import { Actor } from './run.js';
import { HOSTS } from './site.js';

const MOST_KEPT = 6;

/** Takes snapshots of one or two busy disks, reads them back again and again, and deletes them. */
export class Snapshots {
  /** Those that must exist, each with its `disk`, `name`, and the bytes that were first `found`. */
  #kept = [];
  #taken = 0;

  constructor(run, site, guests) {
    Object.assign(this, { run, site, guests });
    this.actor = new Actor(run, 3000, {
      'snapshots taken and checked': (random) => this.#take(random),
      'snapshots read again': (random) => this.#kept.length > 0 && this.#reread(random.pick(this.#kept), random),
      'snapshots deleted': (random) => this.#thin(random),
    });
  }

  async rereadAll() {
    for (const snapshot of this.#kept) await this.#reread(snapshot, this.actor.random);
  }

  async deleteAll() {
    this.#kept = [];
    await this.run.until('all snapshots to be deleted', async () => (await this.#deleteUnwanted(HOSTS[0])) === 0);
  }

  async #take(random) {
    const name = `s${++this.#taken}`;
    const group = [...new Set([random.pick(this.guests), random.pick(this.guests)])].slice(random.chance(0.5) ? -1 : 0);
    const watches = group.map(({ model }) => model.watch());
    const disks = group.map((guest) => guest.name);
    const isTaken = await this.site.ask(random.pick(HOSTS), { command: 'createSnapshot', disks, name });
    const members = disks.map((disk, at) => ({ disk, what: `snapshot ${disk}@${name}`, ...watches[at]() }));
    if (!isTaken) return false;
    for (const member of members) member.found = await this.#read(member.disk, name, random);
    mustBeOneCut(members);
    this.#kept.push(...members.map(({ disk, found }) => ({ disk, name, found })));
  }

  async #reread({ disk, name, found }, random) {
    mustEqual(`snapshot ${disk}@${name}, read again,`, await this.#read(disk, name, random), found);
  }

  async #thin(random) {
    if (this.#kept.length === 0) return false;
    do this.#kept.splice(random.below(this.#kept.length), 1);
    while (this.#kept.length > MOST_KEPT);
    const { deleted } = this;
    await this.#deleteUnwanted(random.pick(HOSTS));
    return this.deleted !== deleted;
  }

  /** Also those that a failed command has left. Returns how many were listed. */
  async #deleteUnwanted(id) {
    const listed = (await this.site.ask(id, { command: 'listSnapshots', disks: [] }))?.result;
    for (const { disk, name, state } of listed ?? []) {
      if (state === 'deleting' || this.#kept.some((it) => it.disk === disk && it.name === name)) continue;
      if (await this.site.ask(id, { command: 'deleteSnapshot', disk, name })) this.deleted = `${disk}@${name}`;
    }
    return listed?.length;
  }

  #read(disk, name, random) {
    return this.run.until(`snapshot ${disk}@${name} to be read`, async () => {
      const id = random.pick(HOSTS);
      const connection = new Connection(this.site.socketOf(id), `${disk}@${name}`);
      const parts = [];
      for (let offset = 0; offset < DISK_BYTES; offset += MiB)
        parts.push((await connection.send({ kind: 'read', offset, length: MiB }))?.data);
      connection.close();
      this.run.say(`snapshot ${disk}@${name} ${parts.every(Boolean) ? 'was' : 'could not be'} read at ${id}`);
      return parts.every(Boolean) && Buffer.concat(parts);
    });
  }
}
