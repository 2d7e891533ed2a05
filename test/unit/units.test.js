import { expect } from 'chai';
import { execFileSync } from 'node:child_process';
import { formatAddress, parseAddress, parseAdminAddress } from '../../src/io/address.js';
import { UsageError } from '../../src/util/errors.js';
import { shellWords } from '../../src/util/shell.js';
import { formatSize, parseDuration, parseSize, parseTime } from '../../src/util/units.js';
import { formatNbdUri, parseNbdUri } from '../../src/nbd/uri.js';

describe('what users type', () => {
  it('takes only a Unix socket as the admin address, and says so', () => {
    expect(parseAdminAddress('unix:/run/a')).to.deep.equal({ path: '/run/a' });
    for (const text of ['/run/a', 'unix:', '', 'host:1'])
      expect(() => parseAdminAddress(text), text).to.throw(UsageError, 'must be a Unix socket');
  });

  it('reads sizes in any case and spacing', () => {
    const sizes = {
      4096: 4096,
      '512M': 2 ** 29,
      '4GiB': 2 ** 32,
      '4 gb': 4e9,
      ' 1.5k ': 1536,
      '2Ti': 2 ** 41,
      '7 B': 7,
    };
    for (const [text, bytes] of Object.entries(sizes)) expect(parseSize(text), text).to.equal(bytes);
    for (const text of ['', 'G', '-1', '1.5', '1,5G', '4 gigs', '1e9', '9000P']) {
      expect(() => parseSize(text), text).to.throw(UsageError);
    }
    expect([0, 1023, 1536, 2 ** 40].map(formatSize)).to.deep.equal(['0 B', '1023 B', '1.5 KiB', '1 TiB']);
  });

  it('reads durations, and refuses a bare number', () => {
    expect(['500ms', '30 S', '15m', '1.5h'].map(parseDuration)).to.deep.equal([500, 30_000, 900_000, 5_400_000]);
    for (const text of ['30', 's', '-1s', '1 constructor'])
      expect(() => parseDuration(text), text).to.throw(UsageError);
  });

  it('reads addresses, and refuses a socket path that Linux would cut short', () => {
    for (const text of ['unix:/run/a b.sock', '127.0.0.1:10809', '[::1]:0', 'host.example:1']) {
      expect(formatAddress(parseAddress(text))).to.equal(text);
    }
    for (const text of ['unix:', '/run/a.sock', '10809', ':1', 'a:70000', `unix:/${'x'.repeat(107)}`]) {
      expect(() => parseAddress(text), text).to.throw(UsageError);
    }
  });

  it('reads back the NBD URIs that it prints', () => {
    for (const target of [
      { address: { path: '/run/a+b &c?.sock' }, exportName: 'vm/é #1' },
      { address: { host: '::1', port: 1234 }, exportName: '' },
    ]) {
      expect(parseNbdUri(formatNbdUri(target))).to.deep.equal(target);
    }
    expect(parseNbdUri('nbd://host').address).to.deep.equal({ host: 'host', port: 10809 });
    for (const text of ['nbdx://host', 'nbd+unix:///a', 'http://host', 'nbd://host/%']) {
      expect(() => parseNbdUri(text), text).to.throw(UsageError);
    }
  });

  it('prints commands in which names stay text', () => {
    const words = ["it's", '$(false)', 'a b', '', '*', '~'];
    expect(execFileSync('sh', ['-c', shellWords('printf', '%s\\n', ...words)], { encoding: 'utf8' })).to.equal(
      `${words.join('\n')}\n`,
    );
  });
});

describe('a time', () => {
  const nowMs = Date.UTC(2026, 2, 1, 12);

  it('is read in ISO 8601, or back from now', () => {
    for (const [text, minutesAgo] of Object.entries({
      now: 0,
      ' 5m ago': 5,
      '2 hours AGO': 120,
      '2026-03-01T11:59:00Z': 1,
      '2026-03-01 13:30+02:00': 30,
      '2026-03-01t06:00:00,000-05': 60,
      '2026-03-01T17:00:00.000000+0530': 30,
    }))
      expect(parseTime(text, nowMs), text).to.equal(nowMs - minutesAgo * 60_000);
    expect(parseTime('2026-03-01T10:00', nowMs)).to.equal(new Date(2026, 2, 1, 10).getTime());
  });

  it('is refused if it could mean something else', () => {
    for (const text of [
      '',
      '5',
      '5m',
      'ago',
      '2026-03-01',
      '03/01/2026 10:00',
      '2026-02-30T10:00Z',
      '2026-03-01T25:00Z',
    ])
      expect(() => parseTime(text, nowMs), text).to.throw(/is not a/);
  });
});
