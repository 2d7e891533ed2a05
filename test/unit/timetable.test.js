import { expect } from 'chai';
import { scheduleWarnings, Timetable } from '../../src/scheduler/timetable.js';
import { findExpired } from '../../src/snapshot/retention.js';

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;

describe('a schedule in the night when the clocks change', () => {
  /** The times in UTC at which it is due, from two hours before the change to two hours after it. */
  async function runsAround(change, zone, pattern) {
    const timetable = await Timetable.of(pattern, zone);
    const runs = [];
    for (let minutes = -120; minutes <= 120; minutes += 5) {
      const timeMs = Date.parse(change) + minutes * MINUTE_MS;
      if (timetable.isDue(timeMs)) runs.push(new Date(timeMs).toISOString().slice(11, 16));
    }
    return runs.join(' ');
  }

  const BERLIN_SPRING = ['2027-03-28T01:00Z', 'Europe/Berlin'];
  const BERLIN_AUTUMN = ['2027-10-31T01:00Z', 'Europe/Berlin'];
  const CASES = [
    [BERLIN_SPRING, '0 2 * * *', '01:00'],
    [BERLIN_SPRING, '30 2 * * *', '01:00'],
    [BERLIN_SPRING, '30 2 * * sun', '01:00'],
    [BERLIN_SPRING, '30 2 * * mon', ''],
    [BERLIN_SPRING, '0 2,3 * * *', '01:00'],
    [BERLIN_SPRING, '30 1 * * *', '00:30'],
    [BERLIN_SPRING, '30 * * * *', '23:30 00:30 01:30 02:30'],
    [BERLIN_AUTUMN, '0 2 * * *', '00:00'],
    [BERLIN_AUTUMN, '30 2 * * *', '00:30'],
    [BERLIN_AUTUMN, '0 3 * * *', '02:00'],
    [BERLIN_AUTUMN, '@hourly', '23:00 00:00 01:00 02:00 03:00'],
    [BERLIN_AUTUMN, '*/30 2 * * *', '00:00 00:30 01:00 01:30'],
    [['2027-03-14T07:00Z', 'America/New_York'], '0 2 * * *', '07:00'],
    [['2027-11-07T06:00Z', 'America/New_York'], '30 1 * * *', '05:30'],
    // The change is half an hour.
    [['2027-10-02T15:30Z', 'Australia/Lord_Howe'], '15 2 * * *', '15:30'],
    [['2027-10-02T15:30Z', 'Australia/Lord_Howe'], '45 2 * * *', '15:45'],
    [['2027-04-03T15:00Z', 'Australia/Lord_Howe'], '45 1 * * *', '14:45'],
    // The change is at midnight.
    [['2023-09-03T04:00Z', 'America/Santiago'], '@daily', '04:00'],
    [['2023-04-02T03:00Z', 'America/Santiago'], '30 23 * * *', '02:30'],
    [['2023-11-05T05:00Z', 'America/Havana'], '0 0 * * *', '04:00'],
  ];
  for (const [[change, zone], pattern, runs] of CASES) {
    it(`runs "${pattern}" in ${zone} around ${change} at: ${runs || 'no time'}`, async () =>
      expect(await runsAround(change, zone, pattern)).to.equal(runs));
  }

  it('keeps an interval of 15 minutes', async () => {
    for (const night of [BERLIN_SPRING, BERLIN_AUTUMN])
      expect((await runsAround(...night, '*/15 * * * *')).split(' ')).to.have.length(17);
  });
});

describe('a pattern with both a day and a weekday', () => {
  it('needs both to match', async () => {
    const timetable = await Timetable.of('0 0 13 * fri', 'UTC');
    const isDue = ['2026-11-13', '2026-11-20', '2026-12-13'].map((day) => timetable.isDue(Date.parse(day)));
    expect(isDue).to.deep.equal([true, false, false]);
  });

  it('gets a warning, and no other pattern does', () => {
    const patterns = ['0 0 13 * *', '0 0 * 1 fri', '@weekly', '0 0 13 * fri', '0 0 0 1-7 * 1', '0 0 0 * 1 1'];
    const warned = scheduleWarnings(patterns.map((cron) => ({ cron }))).map((warning) => warning.split(':')[0]);
    expect(warned).to.deep.equal(['schedules[3]', 'schedules[4]']);
  });
});

describe('retention after a wrong clock', () => {
  /** Takes a snapshot on each of these days in turn, and gives the days of those that are left. */
  function keptAfter(days, keep) {
    let kept = [];
    for (const day of days) {
      const all = [...kept, { day, timeMs: Date.UTC(2026, 0) + day * 24 * HOUR_MS }];
      const expired = findExpired(all, { last: 0, hourly: 0, daily: 0, ...keep }, 'UTC');
      kept = all.filter((it) => !expired.includes(it));
    }
    return kept.map(({ day }) => day);
  }

  it('keeps the last ones that were taken', () => {
    expect(keptAfter([400, 401, 1, 2], { last: 2 })).to.deep.equal([1, 2]);
  });

  it('lets one from the future grow old, and push no other out', () => {
    expect(keptAfter([1, 2, 400, 3], { daily: 3 })).to.deep.equal([1, 2, 400, 3]);
    expect(keptAfter([1, 2, 400, 3, 4, 5], { daily: 3 })).to.deep.equal([3, 4, 5]);
  });

  it('does not wipe the history while the clock is far behind', () => {
    expect(keptAfter([1, 2, 3, -9000, -8999.9, -8999.8], { daily: 3 })).to.deep.equal([2, 3, -8999.8]);
  });
});
