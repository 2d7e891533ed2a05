import { existsSync } from 'node:fs';
import { expect } from 'chai';
import { MiB } from '../../src/util/units.js';
import { Cluster, freePort, places, startRedis } from '../support/cluster.js';
import { otherMachine } from '../support/other-machine.js';
import { eachInSandbox, waitFor } from '../support/processes.js';

describe('the balancer', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it("shows the load of a host's own guest, and leaves its disk there", async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    for (const name of ['one', 'two']) await cluster.create('a', name);
    const job = { rw: 'randwrite', bs: '4k', rate_iops: 500, time_based: 1, runtime: 60, thread: 1 };
    for (const name of ['one', 'two']) box.fio(cluster.uri('a', name), job).catch(() => {});
    const { hosts, disks, moves } = await waitFor('load', async () => {
      const found = await cluster.ask('b', { command: 'balance', isDryRun: true });
      return found.hosts.some(({ load }) => load > 150) && found;
    });
    expect(hosts.find(({ id }) => id === 'a').connections).to.equal(2);
    for (const figure of ['requestsPerSecond', 'queueMs', 'cpuPercent']) expect(disks[0][figure]).to.be.above(0);
    expect(moves).to.deep.equal([]);
    expect(await cluster.must('a', 'balance')).to.include('No disk changes hosts');
  });

  describe('with clients on another machine', () => {
    const DISKS = ['one', 'two', 'three', 'four'];
    let cluster;

    const owners = async () => (await cluster.status('a')).disks.map(({ owner }) => owner);

    /** All connect to host a. Each has one connection throughout, and verifies what it writes. */
    async function startClients(balance) {
      const machine = await otherMachine(box);
      const address = `${machine.ownAddress}:${await freePort()}`;
      cluster = new Cluster(box, { redis: (await startRedis(box)).url, insecure: true, balance });
      await cluster.launch('a', '--listen', address);
      await cluster.start('b');
      for (const name of DISKS) await cluster.create('a', name, MiB);
      const job = '--ioengine=nbd --rw=randwrite --rate_iops=50 --time_based --runtime=150 --thread';
      const verifying = '--verify=crc32c --verify_backlog=16 --verify_fatal=1 --verify_state_save=0 --size=1M';
      const flags = `${job} ${verifying}`.split(' ');
      return DISKS.map((name) => machine.start('fio', `--name=${name}`, ...flags, `--uri=nbd://${address}/${name}`));
    }

    async function expectNoErrors(clients) {
      const written = async () => (await cluster.status('a')).disks.map(({ dirtyBytes }) => dirtyBytes);
      const before = await written();
      await waitFor('more writes', async () => (await written()).every((bytes, at) => bytes > before[at] + MiB / 4));
      for (const client of clients) expect((await client.stop()).stdout).to.include('err= 0');
    }

    it('shifts their disks off a loaded host when asked, and they stay there', async () => {
      const clients = await startClients();
      await waitFor('load', async () => {
        const { disks } = await cluster.ask('b', { command: 'balance', isDryRun: true });
        return disks.filter(({ requestsPerSecond }) => requestsPerSecond > 40).length === DISKS.length;
      });
      expect(await cluster.must('b', 'balance', '--dry-run')).to.match(/host a.*host b/);
      expect(await owners()).to.not.include('b');
      await cluster.must('b', 'balance');
      const balanced = await owners();
      expect(balanced).to.include('b');
      await expectNoErrors(clients);
      expect(await owners()).to.deep.equal(balanced);
    });

    it('spreads their first connections, unasked', async () => {
      const clients = await startClients({ auto: true, every: '1h' });
      await waitFor('a disk on the other host', async () => (await owners()).includes('b'));
      await expectNoErrors(clients);
      expect(await owners()).to.include.members(['a', 'b']);
    });
  });

  it('moves a disk off a datastore that is full, unasked', async () => {
    await box.mountSmall('x', '64M');
    await box.mountSmall('y', '256M');
    const settings = { datastores: places({ speed: '50M/s' }, 'x', 'y'), placement: { fullnessLimit: '60%' } };
    const cluster = new Cluster(box, { ...settings, balance: { auto: true, every: '1s' } });
    await cluster.start('a');
    for (const [name, size] of Object.entries({ small: '8M', large: '32M' })) {
      await cluster.create('a', name, 32 * MiB, { datastore: 'x' });
      await cluster.qemuIo('a', name, `write -P 1 0 ${size}`);
      await cluster.must('a', 'drain', name);
    }
    await waitFor('the move', () => !existsSync(box.path('x/large.raw')));
    await cluster.qemuIo('a', 'large', 'read -P 1 0 32M');
    await cluster.must('a', 'drain');
    expect(await cluster.disk('a', 'small')).to.include({ datastore: 'x', moving: null });
  });
});
