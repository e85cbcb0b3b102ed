BEGIN TRANSACTION;
CREATE TABLE cells (pack, day, capacity_ah BLOB, resistance_mohm BLOB, PRIMARY KEY (pack, day));
INSERT INTO "cells" VALUES(1,19675,X'0000C842E438C842C771C842ABAAC8428EE3C842721CC9425555C942398EC9421CC7C9420000CA42E438CA42C771CA42ABAACA428EE3CA42721CCB425555CB42',X'0000C842E438C842C771C842ABAAC8428EE3C842721CC9425555C942398EC9421CC7C9420000CA42E438CA42C771CA42ABAACA428EE3CA42721CCB425555CB42');
CREATE TABLE events (pack, routine, time_s, kind, text);
INSERT INTO "events" VALUES(1,1,1700000000.0,'rest','Rested.');
CREATE TABLE findings (pack, cell, cause, since_s, cleared_s, text);
CREATE TABLE packs (pack INTEGER PRIMARY KEY, id TEXT UNIQUE, last TEXT);
INSERT INTO "packs" VALUES(1,'a','{"state": {"status": "ok", "time_s": 1700000060.0, "soc_pct": 55.174532371389866, "soc_sigma_pct": 1.5, "power_w": 899.9914326486611, "cell_min_v": 3.28, "cell_max_v": 3.31, "capacity_ah": 99.99999298540965, "capacity_sigma_ah": 2, "name": "", "soh_source": "", "charge_stage": "", "full_charge_wanted": "", "alarms": [], "findings": [], "packs": [], "learning": {"days": null, "lowest_soc_pct": null, "highest_soc_pct": null, "stage": "", "advice": ""}, "remaining_life_days": null, "drifting_cells": []}, "cells": {"voltage_v": [3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3, 3.3], "soc_pct": [null, null, null, null, null, null, null, null, null, null, null, null, null, null, null, null], "soc_sigma_pct": [null, null, null, null, null, null, null, null, null, null, null, null, null, null, null, null], "capacity_ah": [100.0, 100.11111111111111, 100.22222222222223, 100.33333333333333, 100.44444444444444, 100.55555555555556, 100.66666666666667, 100.77777777777777, 100.88888888888889, 101.0, 101.11111111111111, 101.22222222222223, 101.33333333333333, 101.44444444444444, 101.55555555555556, 101.66666666666667], "capacity_sigma_ah": [null, null, null, null, null, null, null, null, null, null, null, null, null, null, null, null], "resistance_mohm": [100.0, 100.11111111111111, 100.22222222222223, 100.33333333333333, 100.44444444444444, 100.55555555555556, 100.66666666666667, 100.77777777777777, 100.88888888888889, 101.0, 101.11111111111111, 101.22222222222223, 101.33333333333333, 101.44444444444444, 101.55555555555556, 101.66666666666667], "bleed_ah": [null, null, null, null, null, null, null, null, null, null, null, null, null, null, null, null]}}');
CREATE TABLE points (pack, period_s, bucket, count, soc_pct, soc_sigma_pct, power_w, cell_min_v, cell_max_v, capacity_ah, capacity_sigma_ah,
  PRIMARY KEY (pack, period_s, bucket)) WITHOUT ROWID;
INSERT INTO "points" VALUES(1,60,28333333,1,55.0,1.5,900.0,3.28,3.31,100.0,2.0);
INSERT INTO "points" VALUES(1,60,28333334,1,5.51745323713898656609e+01,1.5,8.99991432648661088961e+02,3.28,3.31,9.99999929854096478686e+01,2.0);
INSERT INTO "points" VALUES(1,3600,472222,2,5.50872661856949292786e+01,1.5,8.99995716324330487581e+02,3.28,3.31,9.99999964927048239343e+01,2.0);
INSERT INTO "points" VALUES(1,86400,19675,2,5.50872661856949292786e+01,1.5,8.99995716324330487581e+02,3.28,3.31,9.99999964927048239343e+01,2.0);
CREATE INDEX events_by_pack ON events (pack, routine);
CREATE INDEX findings_by_pack ON findings (pack);
COMMIT;
PRAGMA application_id = 1651340132;
PRAGMA user_version = 1;
