export const EXIT = { finished: 0, unfinished: 1, usage: 2, failedRows: 3 } as const;
