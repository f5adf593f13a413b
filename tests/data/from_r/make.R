# Writes the files in this folder. Run it here with Rscript, which needs sf and haven.
library(sf)

ring <- function(x, size) cbind(x + size * c(0, 1, 1, 0, 0), 5.7e6 + size * c(0, 0, 1, 1, 0))
holed <- list(ring(5e5, 900), ring(5e5, 300) + 100)
shapes <- st_sfc(
  st_point(c(5e5, 5.7e6)), st_point(), st_multipoint(ring(5e5, 10)), st_linestring(ring(5e5, 20)),
  st_multilinestring(holed), st_polygon(holed), st_multipolygon(list(holed, list(ring(6e5, 5)))),
  st_geometrycollection(list(st_point(c(1, 2)), st_linestring(ring(0, 1)))),
  crs = 32632
)
saveRDS(st_sf(wkt = st_as_text(shapes, digits = 12), outline = shapes), "sf.rds")

days <- c("2019-01-01", "2019-07-01", NA)
local <- function(zone) {
  Sys.setenv(TZ = zone)
  as.POSIXct(days)
}
saveRDS(
  data.frame(
    warsaw = local("Europe/Warsaw"), auckland = local("Pacific/Auckland"),
    denver = local("America/Denver"), kolkata = local("Asia/Kolkata"), utc = local("UTC"),
    west = as.POSIXct(days, tz = "GMT+1"), east = as.POSIXct(days, tz = "UTC-5:30"),
    unknown = suppressWarnings(as.POSIXct(days, tz = "PST")),
    named = as.POSIXct(days, tz = "Asia/Tokyo")
  ),
  "dates.rds"
)

numbers <- c(1e5, 100100, 4105227318265431, 4105227318265432, 0.1 + 0.2, 1e-5, NA)
table <- data.frame(usual = as.character(numbers), row.names = sprintf("%05d", 6001:6007))
options(scipen = 999)
table$fixed <- as.character(numbers)
table$score <- haven::labelled(c(1, 2, 3, 4, 5, 99, -1), c(poor = 1, Refused = 99, "k. A." = -1))
years <- list(table)
names(years) <- 2020
saveRDS(years, "texts.rds")
write.csv(table[1:2], "texts.csv", na = "")
