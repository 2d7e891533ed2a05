import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { KiB, MiB } from '../../src/util/units.js';
import { MemoryBudget } from '../../src/frontend/budget.js';
import { VirtualClock } from '../fakes/virtual-clock.js';

describe("the budget for clients' memory", () => {
  let clock, budget, clients;
  beforeEach(() => {
    clock = new VirtualClock();
    budget = new MemoryBudget(clock);
    clients = [];
  });

  /** @param waitsFor what keeps its memory once it has some: 'client' or 'storage' */
  function connect(waitsFor, { disk = 'vm1', bytesPerMs = 0 } = {}) {
    const client = { wasClosed: false };
    const account = budget.open({
      disk,
      waitsForClient: () => waitsFor === 'client',
      movedBytes: () => bytesPerMs * clock.nowMs(),
      onGranted: () => client.resume(),
      onStuck: () => ((client.wasClosed = true), budget.close(account)),
    });
    client.take = (bytes) =>
      new Promise((resolve) => (budget.take(account, bytes) ? resolve() : (client.resume = resolve)));
    client.release = (bytes) => budget.release(account, bytes);
    client.heldBytes = () => account.heldBytes;
    clients.push(client);
    return client;
  }

  const crowd = (count, bytes, ...how) =>
    Array.from({ length: count }, () => connect(...how)).map((client) => (void client.take(bytes), client));
  const heldBytes = () => clients.reduce((total, client) => total + client.heldBytes(), 0);
  const pass = (ms) => clock.run(sleep(clock, ms));

  async function msUntilGranted(client, bytes) {
    const startedMs = clock.nowMs();
    await clock.run(client.take(bytes), 600_000);
    client.release(bytes);
    return clock.nowMs() - startedMs;
  }

  for (const bytes of [32 * MiB, 5 * MiB, MiB]) {
    it(`stays within 256 MiB, and serves others within seconds, beside 1,000 stuck requests of ${bytes / MiB} MiB`, async () => {
      crowd(1000, bytes, 'client');
      const guest = connect('client');
      expect(await msUntilGranted(guest, 128 * KiB)).to.equal(0);
      for (const wanted of [MiB, 32 * MiB, 2 * MiB]) {
        expect(await msUntilGranted(guest, wanted)).to.be.at.most(2200);
        await pass(100);
        expect(heldBytes()).to.be.at.most(256 * MiB);
      }
      expect(guest.wasClosed).to.equal(false);
    });
  }

  it('closes no stuck client while nobody waits', async () => {
    const stuck = crowd(4, 32 * MiB, 'client');
    await pass(3_600_000);
    expect(stuck.filter((client) => client.wasClosed)).to.deep.equal([]);
  });

  it('closes no client that is slow but moving, and gives each its turn', async () => {
    const turns = Array.from({ length: 30 }, async () => {
      const client = connect('client', { bytesPerMs: KiB });
      await client.take(32 * MiB);
      await sleep(clock, 32_768);
      client.release(32 * MiB);
    });
    await clock.run(Promise.all(turns));
    expect(clients.filter((client) => client.wasClosed)).to.deep.equal([]);
  });

  it('lets a large request through a steady load of smaller ones', async () => {
    let isOver = false;
    const load = Array.from({ length: 300 }, async () => {
      for (const client = connect('storage'); !isOver; client.release(MiB)) {
        await client.take(MiB);
        await sleep(clock, 10);
      }
    });
    await pass(50);
    expect(await msUntilGranted(connect('storage'), 32 * MiB)).to.be.below(2000);
    isOver = true;
    await clock.run(Promise.all(load));
  });

  it('counts reads that hang in storage only against their disk, and closes none of them', async () => {
    crowd(400, MiB, 'storage', { disk: 'hung' });
    const bystander = connect('storage', { disk: 'other' });
    expect(await msUntilGranted(bystander, 32 * MiB)).to.be.at.most(1200);
    await pass(60_000);
    expect(await msUntilGranted(bystander, 32 * MiB)).to.equal(0);
    expect(heldBytes()).to.be.at.most(256 * MiB);
    expect(clients.filter((client) => client.wasClosed)).to.deep.equal([]);
  });
});
