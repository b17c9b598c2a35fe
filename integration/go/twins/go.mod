module twins

go 1.24

tool twins
